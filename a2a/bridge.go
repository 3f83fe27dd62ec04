// Package a2a answers how a task is a conversation.
//
// A [Bridge] serves A2A for any agent that this node can reach. A task's id is its
// conversation's, and the task is read afresh from that conversation's log each
// time, so it survives whatever the log survives.
package a2a

import (
	"time"

	"waypost/a2a/wire"
	"waypost/did"
	"waypost/federation"
	"waypost/internal/egress"
	"waypost/internal/memo"
	"waypost/relay"
)

// Bridge translates between A2A and the relay.
type Bridge struct {
	registry    *federation.Registry
	relay       *relay.Relay
	remoteCards *memo.Cache[did.Web, *wire.Card]
}

// NewBridge returns a bridge that fetches remote agents' cards through client.
func NewBridge(registry *federation.Registry, r *relay.Relay, client *egress.Client) *Bridge {
	return &Bridge{registry: registry, relay: r, remoteCards: memo.New(cachedCards, fetchCards(registry, client))}
}

// Call is what a request says besides its method and parameters.
type Call struct {
	By    *federation.Principal
	As    federation.Address // which of the caller's agents is calling
	Agent federation.Address // the agent that is called
	URL   string             // the base URL at which the caller reached this node

	Version        string        // the A2A-Version that it asked for
	Timeout        time.Duration // how long a blocking send may block
	IdempotencyKey string
}
