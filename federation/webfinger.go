package federation

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"time"

	"waypost/did"
	"waypost/internal/codec"
	"waypost/internal/egress"
	"waypost/internal/fault"
)

const cachedHandles = 4096

// Link relations. The last two have the names that rine's clients know.
const (
	relSelf = "self"
	relDID  = "https://rine.network/rel/did"
	relCard = "https://rine.network/rel/agent-card"
)

// Redirects are followed (RFC 7033 §4.2): they are how a domain hands its handles to a node elsewhere.
var fingerLimits = egress.Limits{Time: 5 * time.Second, Bytes: 64 << 10, Redirects: 3}

// Descriptor is a JSON Resource Descriptor (RFC 7033 §4.4).
type Descriptor struct {
	Subject string   `json:"subject"`
	Aliases []string `json:"aliases"`
	Links   []Link   `json:"links"`
}

// Link is a link in a Descriptor.
type Link struct {
	Rel  string `json:"rel"`
	Type string `json:"type,omitzero"`
	Href string `json:"href"`
}

// Finger answers a WebFinger query about a local agent. With rels given, it keeps only those links (§4.3).
func (r *Registry) Finger(ctx context.Context, resource string, rels []string) (*Descriptor, error) {
	address, err := ParseAddress(resource)
	if _, absolute := address.domain(); !absolute {
		if uri, parseErr := url.Parse(resource); parseErr == nil && uri.IsAbs() && uri.Scheme != "acct" {
			return nil, agentNotFound(fmt.Sprintf("%.120q", resource))
		}
		return nil, fault.Invalid.New("invalid_resource", "resource must be a URI such as acct:%s", r.handle("bob", r.home)).Because(err)
	}
	agent, err := r.Published(ctx, address, "")
	if err != nil {
		return nil, err
	}
	web := agent.Web()
	links := []Link{
		{Rel: relSelf, Type: "application/json", Href: agent.CardURL()},
		{Rel: relCard, Type: "application/json", Href: agent.CardURL()},
		{Rel: relDID, Type: "application/did+json", Href: web.DocumentURL()},
	}
	return &Descriptor{
		Subject: "acct:" + agent.Handle,
		Aliases: []string{agent.DID, web.Host().Origin() + "/agents/" + agent.ID},
		Links:   slices.DeleteFunc(links, func(l Link) bool { return len(rels) > 0 && !slices.Contains(rels, l.Rel) }),
	}, nil
}

// fingerThrough returns a lookup of the DID that a handle's domain names for it.
// The subject is not read: only the DID's own document can confirm a handle.
func fingerThrough(client *egress.Client) func(context.Context, Address) (did.Web, error) {
	return func(ctx context.Context, handle Address) (did.Web, error) {
		query := handle.host.Origin() + "/.well-known/webfinger?resource=" + url.QueryEscape("acct:"+handle.String())
		body, err := did.Published(client.Get(ctx, query, "application/jrd+json, application/json", fingerLimits))
		if err != nil {
			return did.Web{}, err
		}
		var descriptor Descriptor
		if err := codec.Unmarshal(codec.TrimBOM(body), &descriptor); err != nil {
			return did.Web{}, fmt.Errorf("%w: %w", did.ErrInvalid, err)
		}
		for _, link := range descriptor.Links {
			descriptor.Aliases = append(descriptor.Aliases, link.Href)
		}
		for _, name := range descriptor.Aliases {
			if strings.HasPrefix(name, "did:web:") {
				if web, err := did.ParseWeb(name); err == nil {
					return web, nil
				}
			}
		}
		return did.Web{}, fmt.Errorf("%w: its WebFinger record names no did:web identifier", did.ErrInvalid)
	}
}

func decodeDID(_ Address, data []byte) (web did.Web, err error) {
	err = codec.Unmarshal(data, &web)
	return web, err
}
