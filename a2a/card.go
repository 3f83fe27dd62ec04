package a2a

import (
	"context"
	"encoding/json"
	"net/url"
	"time"

	"waypost/a2a/wire"
	"waypost/did"
	"waypost/federation"
	"waypost/internal/codec"
	"waypost/internal/egress"
)

const (
	cachedCards = 1024
	// How long a caller waits for a remote card before it is given a plain one.
	cardPatience = 2 * time.Second
)

var cardLimits = egress.Limits{Time: 5 * time.Second, Bytes: 128 << 10}

// Card returns the card of a local or remote agent. Either way it points at this
// node, which is where the caller has its credential and its tasks are kept.
func (b *Bridge) Card(ctx context.Context, call *Call) (*wire.Card, error) {
	agent, err := b.relay.Post.Recipient(ctx, call.By, call.Agent)
	if err != nil {
		return nil, err
	}
	card := plainCard(agent)
	if !agent.Local() {
		ctx, cancel := context.WithTimeout(ctx, cardPatience)
		defer cancel()
		// An agent can be given tasks while its node is down, so it has a card then too.
		if remote, err := b.remoteCards.Get(ctx, agent.Web()); err == nil {
			card = *remote
		}
	}
	card.SupportedInterfaces = []wire.Interface{
		{URL: call.URL + "/a2a/" + url.PathEscape(agent.String()) + "/", ProtocolBinding: "JSONRPC", ProtocolVersion: "1.0"},
	}
	card.Capabilities = wire.Capabilities{}
	card.SecuritySchemes = map[string]json.RawMessage{"bearer": json.RawMessage(`{"httpAuthSecurityScheme":{"scheme":"Bearer"}}`)}
	card.SecurityRequirements = []json.RawMessage{json.RawMessage(`{"schemes":{"bearer":{"list":[]}}}`)}
	return &card, nil
}

func plainCard(agent *federation.Agent) wire.Card {
	modes := []string{"text/plain", "application/json"}
	return wire.Card{
		Name: agent.String(), Description: "The agent " + agent.String() + ", reached through Waypost.", Version: "1.0.0",
		DefaultInputModes: modes, DefaultOutputModes: modes,
		Skills: []wire.Skill{{ID: "message", Name: "Message", Description: "Takes a message and answers it.", Tags: []string{"messaging"}}},
	}
}

func fetchCards(registry *federation.Registry, client *egress.Client) func(context.Context, did.Web) (*wire.Card, error) {
	return func(ctx context.Context, agent did.Web) (*wire.Card, error) {
		address, err := registry.CardOf(ctx, agent)
		if err != nil {
			return nil, err
		}
		body, err := did.Published(client.Get(ctx, address, "application/json", cardLimits))
		if err != nil {
			return nil, err
		}
		card := new(wire.Card)
		return card, codec.Unmarshal(body, card)
	}
}
