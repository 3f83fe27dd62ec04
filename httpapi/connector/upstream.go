package connector

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
	"waypost/httpapi/internal/caller"
)

// Upstream is an agent that is an existing A2A server, of version 1.0 or 0.3.
//
// The server's own task and context ids are kept in the conversation's note on the
// node. So the connector holds no state, and no caller can name another's context.
type Upstream struct {
	card     wire.Card
	caller   caller.Caller
	contexts contexts
	pause    pause
}

// UpstreamOptions says how to reach an A2A server. Its zero value will do.
type UpstreamOptions struct {
	Header   http.Header  // sent with every call
	HTTP     *http.Client // by default http.DefaultClient
	Endpoint string       // where to call the server, whatever its card says
	NoStream bool         // ask for no streams, even if the card offers them
	Log      *slog.Logger // told when the server is not called where its card says
}

// NewUpstream is OpenUpstream with only a header, which may be nil, and a client.
func NewUpstream(ctx context.Context, address string, header http.Header, web *http.Client) (*Upstream, error) {
	return OpenUpstream(ctx, address, UpstreamOptions{Header: header, HTTP: web})
}

// OpenUpstream reads the card of the A2A server at a base URL, or at the card's own URL.
func OpenUpstream(ctx context.Context, address string, options UpstreamOptions) (*Upstream, error) {
	given, err := serverURL(address)
	if err != nil {
		return nil, err
	}
	if options.Endpoint != "" {
		if _, err := serverURL(options.Endpoint); err != nil {
			return nil, err
		}
	}
	d := discovery{
		given: given, log: cmp.Or(options.Log, slog.New(slog.DiscardHandler)),
		caller: caller.Caller{HTTP: cmp.Or(options.HTTP, http.DefaultClient), Header: options.Header, URL: options.Endpoint},
	}
	card, err := d.findCard(ctx)
	if err != nil {
		return nil, err
	}
	named, err := d.choose(card)
	if err == nil && options.Endpoint == "" {
		d.caller.URL, err = d.locate(ctx, card, named)
	}
	if err != nil {
		return nil, err
	}
	card.Capabilities.Streaming = card.Capabilities.Streaming && !options.NoStream
	return &Upstream{card: card.Card, caller: d.caller, contexts: newContexts()}, nil
}

func serverURL(address string) (*url.URL, error) {
	u, err := url.Parse(address)
	if err != nil || !callable(u) {
		return nil, fmt.Errorf("%q is not the URL of an A2A server, such as http://127.0.0.1:9999", address)
	}
	return u, nil
}

func callable(u *url.URL) bool { return u.Host != "" && (u.Scheme == "http" || u.Scheme == "https") }

// URL returns where the server is called.
func (u *Upstream) URL() string { return u.caller.URL }

// Publish makes the server's card that of the node's agent, and enables A2A for it.
// The node puts its own URLs, security schemes and signature in place of the server's.
func (u *Upstream) Publish(ctx context.Context, node *client.Client) error {
	me, err := node.Me(ctx)
	if err != nil {
		return err
	}
	// What only the node's card has is kept.
	stored := struct {
		wire.Card
		Rine   map[string]any `json:"rine"`
		Public bool           `json:"is_public"`
	}{Rine: map[string]any{}}
	if err := node.Do(ctx, http.MethodGet, "/agents/"+me.ID+"/card", nil, &stored); client.Temporary(err) {
		return err
	}
	stored.Card, stored.Rine["a2a_enabled"] = u.card, true
	stored.Name, stored.SecuritySchemes = cmp.Or(stored.Name, me.Handle), nil
	return node.Do(ctx, http.MethodPut, "/agents/me/card", stored, nil)
}
