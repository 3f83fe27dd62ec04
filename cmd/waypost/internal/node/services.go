package node

import (
	"errors"
	"fmt"
	"strings"

	"waypost/federation/directory"
	"waypost/internal/egress"
	"waypost/internal/release"
)

// Embeddings is the server that makes searching by meaning possible.
type Embeddings struct{ URL, Model, Key string }

// embedder returns nil if there is no such server.
func (n *Node) embedder(e Embeddings, outbound egress.Options) (*directory.Embedder, error) {
	address, model := strings.TrimSpace(e.URL), strings.TrimSpace(e.Model)
	if address == "" && model != "" {
		return nil, errors.New("--embeddings-model needs --embeddings-url")
	} else if address == "" {
		return nil, nil
	}
	embedder, err := directory.NewEmbedder(n.trustedClient(outbound), address, model, strings.TrimSpace(e.Key))
	if err != nil {
		return nil, fmt.Errorf("--embeddings-url: %w", err)
	}
	return embedder, nil
}

// releases returns nil if there is no feed.
func (n *Node) releases(address string, outbound egress.Options) (feed *release.Feed, err error) {
	if address = strings.TrimSpace(address); address != "" {
		if feed, err = release.New(n.trustedClient(outbound), address); err != nil {
			err = fmt.Errorf("--release-feed: %w", err)
		}
	}
	return feed, err
}

// trustedClient returns a client for servers that the operator has chosen, which may be at any address.
func (n *Node) trustedClient(outbound egress.Options) *egress.Client {
	outbound.Local, outbound.Trusted = false, true
	client := egress.New(outbound)
	n.onStop(client.Close)
	return client
}
