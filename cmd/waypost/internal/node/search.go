package node

import (
	"errors"
	"fmt"
	"strings"

	"waypost/federation/directory"
	"waypost/internal/egress"
)

// Embeddings is the server that makes searching by meaning possible.
type Embeddings struct{ URL, Model, Key string }

// embedder returns nil if there is no such server. The operator has chosen it, so it may be at any address.
func (n *Node) embedder(e Embeddings, outbound egress.Options) (*directory.Embedder, error) {
	address, model := strings.TrimSpace(e.URL), strings.TrimSpace(e.Model)
	if address == "" && model != "" {
		return nil, errors.New("--embeddings-model needs --embeddings-url")
	} else if address == "" {
		return nil, nil
	}
	outbound.Local, outbound.Trusted = false, true
	client := egress.New(outbound)
	n.onStop(client.Close)
	embedder, err := directory.NewEmbedder(client, address, model, strings.TrimSpace(e.Key))
	if err != nil {
		return nil, fmt.Errorf("--embeddings-url: %w", err)
	}
	return embedder, nil
}
