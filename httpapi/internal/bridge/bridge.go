// Package bridge serves A2A over HTTP.
package bridge

import (
	"cmp"
	"encoding/json"
	"net/http"

	"waypost/a2a"
	"waypost/a2a/wire"
	"waypost/federation"
	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/internal/fault"
)

const maxTimeout = 300 // seconds

type routes struct{ *rest.Core }

// Mount adds the routes.
func Mount(router *rest.Router, core *rest.Core) {
	word := func(_ *rest.Op, f *fault.Error) (int, any) { return int(f.Kind), a2a.Refuse(f) }
	f, r := router.Mount(rest.Family{Name: "a2a", Prefix: "/a2a/", Word: word}), routes{core}
	rest.Handle(f, rest.Op{
		Route: "POST /a2a/{handle}", Summary: "Call a local or remote agent over A2A's JSON-RPC",
		Access: rest.Sender, Also: []int{http.StatusNoContent},
	}, r.rpc)
	for _, path := range []string{"/a2a/{handle}/.well-known/agent-card.json", "/a2a/{handle}/agent.json"} {
		rest.Handle(f, rest.Op{Route: "GET " + path, Summary: "A local or remote agent's A2A card", Access: rest.Public}, r.card)
	}
}

type target struct {
	Agent federation.Address `path:"handle"`
}

type rpcInput struct {
	target
	Version        string          `header:"A2A-Version"`
	QueryVersion   string          `query:"A2A-Version"`
	Timeout        float64         `header:"X-A2A-Timeout" default:"60" minimum:"0" doc:"Seconds that a send may block; at most 300 count."`
	IdempotencyKey string          `header:"Idempotency-Key" maxLength:"255"`
	Body           json.RawMessage `bind:"false"`
}

func (r routes) rpc(c *rest.Call, in *rpcInput) (*a2a.Response, error) {
	ctx, done := c.Waiting()
	defer done()
	answer := r.Bridge.ServeRPC(ctx, &a2a.Call{
		By: c.By, As: c.As, Agent: in.Agent, URL: c.Site.URL(), Version: cmp.Or(in.Version, in.QueryVersion),
		Timeout: rest.Seconds(min(in.Timeout, maxTimeout)), IdempotencyKey: in.IdempotencyKey,
	}, codec.TrimBOM(c.Body))
	if answer.Cause != nil {
		c.Report(answer.Cause)
	}
	c.Send(answer.Status, answer.Body)
	return nil, nil
}

func (r routes) card(c *rest.Call, in *target) (*wire.Card, error) {
	return r.Bridge.Card(c, &a2a.Call{By: c.By, Agent: in.Agent, URL: c.Site.URL()})
}
