package relay

import (
	"context"
	"time"

	"waypost/internal/store"
)

// QuietAfter is how long a task goes without news before its node looks for the cause.
const QuietAfter = 9 * time.Second

// Cause is what a live task waits for, or why a node has ended it.
type Cause struct {
	Code   string `json:"code,omitzero"`
	Detail string `json:"detail,omitzero"`
}

const codeUnreachable = "peer_unreachable"

// workerCauses are what a worker can say that it waits for. The words are the node's, since strangers read them.
var workerCauses = map[string]string{
	"server_unreachable":  "the agent's server is down",
	"server_busy":         "the agent's server is busy, and has asked to be called later",
	"server_unauthorized": "the agent's server refuses the credential that its connector has",
	"server_silent":       "the agent's server has been called, and has not answered yet",
}

// awaitsAgent reports whether it is the responder's turn.
func (c *Conversation) awaitsAgent() bool {
	return !c.Status.Final() && c.Status.Plain() != InputRequired
}

// causeAtAgent returns what keeps this node's agent from going on with a task, if the node can tell.
func causeAtAgent(db store.Reader, c *Conversation) (Cause, error) {
	if !c.awaitsAgent() {
		return Cause{}, nil
	}
	// An agent that reads without leasing has what it has seen.
	requests, err := store.Values[struct {
		Code       string
		LeaseUntil store.Time
	}](db, `SELECT code, lease_until FROM messages WHERE conversation_id = $1 AND state = 'waiting' AND NOT answer AND NOT notice
		AND (seen_at = 0 OR attempts > 0) ORDER BY seq LIMIT 1`, c.ID)
	switch {
	case len(requests) == 0:
		return Cause{}, err
	case requests[0].LeaseUntil <= store.Now():
		return Cause{"no_worker", "no worker of the agent has taken it"}, nil
	case workerCauses[requests[0].Code] != "":
		return Cause{requests[0].Code, workerCauses[requests[0].Code]}, nil
	}
	return Cause{}, nil
}

// causeOnTheWay returns why a message of a task has yet to reach the other node. The message is nil if none has.
func (l *ledger) causeOnTheWay(ctx context.Context, c *Conversation, other *Letter) (unsent *Message, _ Cause, err error) {
	unsent, err = store.Maybe[Message](l.db.Read(ctx), `WHERE conversation_id = $1 AND state IN ('queued', 'awaiting_approval') ORDER BY seq LIMIT 1`, c.ID)
	if unsent == nil || (unsent.State == AwaitingApproval && c.Status == Submitted) { // that has a state of its own
		return unsent, Cause{}, err
	}
	other.Message = unsent
	delivery, err := (&Archive{l}).Trace(ctx, other)
	switch host := hostOf(other.To.Node); {
	case delivery.Code == codeUnreachable:
		return unsent, unreachable(host, delivery.Detail), err
	case delivery.Code != "":
		return unsent, Cause{delivery.Code, host + " does not take it yet: " + delivery.Detail}, err
	default:
		return unsent, unreachable(host, "it has not answered yet"), err
	}
}

func unreachable(host, why string) Cause {
	return Cause{codeUnreachable, "the node at " + host + " is unreachable (" + why + ")"}
}

// noteCause stores what a task waits for, unless it has had news since it was read.
func (l *ledger) noteCause(tx *store.Tx, c *Conversation, cause Cause) error {
	l.wake(tx, conversationTopic(c.ID))
	return tx.Do(`UPDATE conversations SET cause_code = $2, cause_detail = $3 WHERE id = $1 AND status_at = $4 AND status = $5`,
		c.ID, cause.Code, cause.Detail, c.StatusAt, c.Status)
}

// Waiting returns what a task waits for, which is nothing unless it has been quiet for QuietAfter.
func (a *Archive) Waiting(ctx context.Context, thread *Thread) (Cause, error) {
	c, err := loadConversation(a.db.Read(ctx), thread.ID)
	if c == nil || !c.awaitsAgent() {
		return Cause{}, err
	}
	return c.Cause, nil
}
