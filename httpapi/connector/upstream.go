package connector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
	"waypost/httpapi/internal/caller"
	"waypost/internal/codec"
)

// Upstream is an agent that is an existing A2A server, of version 1.0 or 0.3.
//
// The server's own task and context ids are kept in the conversation's note on the
// node. So the connector holds no state, and no caller can name another's context.
type Upstream struct {
	card     wire.Card
	caller   caller.Caller
	contexts contexts
}

// upstreamCard is a card of either version.
type upstreamCard struct {
	wire.Card
	URL        string `json:"url"`
	Transport  string `json:"preferredTransport"`
	Additional []struct {
		URL       string `json:"url"`
		Transport string `json:"transport"`
	} `json:"additionalInterfaces"`
}

// NewUpstream reads the card of the A2A server at a base URL, or at the card's own URL.
// Header is sent with every call; it may be nil.
func NewUpstream(ctx context.Context, address string, header http.Header, web *http.Client) (*Upstream, error) {
	base, err := url.Parse(address)
	if err != nil || base.Host == "" || (base.Scheme != "http" && base.Scheme != "https") {
		return nil, fmt.Errorf("%q is not the URL of an A2A server, such as http://127.0.0.1:9999", address)
	}
	places := []*url.URL{base.JoinPath(".well-known/agent-card.json"), base.JoinPath(".well-known/agent.json"), base.ResolveReference(&url.URL{Path: "/.well-known/agent-card.json"})}
	if strings.HasSuffix(base.Path, ".json") {
		places = []*url.URL{base}
	}
	u := &Upstream{caller: caller.Caller{HTTP: web, Header: header}, contexts: newContexts()}
	var card *upstreamCard
	for _, place := range places {
		if card, err = u.fetchCard(ctx, place); card != nil || err != nil {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	if card == nil {
		return nil, fmt.Errorf("there is no agent card at %s", places[0].Redacted())
	}
	u.card = card.Card
	return u, u.choose(card, base)
}

func (u *Upstream) fetchCard(ctx context.Context, place *url.URL) (*upstreamCard, error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, place.String(), nil)
	if err != nil {
		return nil, err
	}
	maps.Copy(req.Header, u.caller.Header)
	req.Header.Set("A2A-Version", "1.0")
	res, err := u.caller.HTTP.Do(req)
	if err != nil {
		return nil, fmt.Errorf("cannot reach the A2A server: %v", err) //nolint:errorlint // it must not pass for a failure to reach the node
	}
	defer res.Body.Close()
	data, err := io.ReadAll(io.LimitReader(res.Body, 1<<20))
	card := new(upstreamCard)
	switch {
	case res.StatusCode == http.StatusNotFound, res.StatusCode == http.StatusMethodNotAllowed:
		return nil, nil
	case res.StatusCode != http.StatusOK:
		err = errors.New(res.Status)
	case err == nil:
		err = codec.UnmarshalLoose(codec.TrimBOM(data), card)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot read the agent card at %s: %w", place.Redacted(), err)
	}
	return card, nil
}

// choose picks the best interface that a card offers.
func (u *Upstream) choose(card *upstreamCard, base *url.URL) error {
	offered := card.SupportedInterfaces
	if card.URL != "" {
		offered = append(offered, wire.Interface{URL: card.URL, ProtocolBinding: cmp.Or(card.Transport, "JSONRPC"), ProtocolVersion: "0.3"})
	}
	for _, other := range card.Additional {
		offered = append(offered, wire.Interface{URL: other.URL, ProtocolBinding: other.Transport, ProtocolVersion: "0.3"})
	}
	for binding, want := range [...]string{caller.JSONRPC: "JSONRPC 1", caller.HTTPJSON: "HTTP+JSON 1", caller.JSONRPC03: "JSONRPC 0"} {
		i := slices.IndexFunc(offered, func(offer wire.Interface) bool {
			return strings.EqualFold(offer.ProtocolBinding+" "+cmp.Or(offer.ProtocolVersion, "1")[:1], want)
		})
		if i < 0 {
			continue
		}
		endpoint, err := base.Parse(offered[i].URL)
		if err != nil {
			return fmt.Errorf("the agent card names %q, which is not a URL", offered[i].URL)
		}
		if endpoint.Hostname() == "0.0.0.0" || endpoint.Hostname() == "::" { // what it listens on, not where it is
			endpoint.Host = base.Host
		}
		u.caller.URL, u.caller.Binding, u.caller.Tenant = endpoint.String(), caller.Binding(binding), offered[i].Tenant
		return nil
	}
	return errors.New("the agent card offers neither JSON-RPC nor, in A2A 1.0, HTTP+JSON")
}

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
