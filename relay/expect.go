package relay

import (
	"context"
	"sync/atomic"
	"time"

	"waypost/internal/codec"
	"waypost/internal/wake"
)

// Expectation awaits what follows the opening of a conversation. It spares the commonest
// wait, a request and its one answer, every reading of the log.
type Expectation struct {
	*wake.Watch
	ledger *ledger
	id     string
	next   atomic.Pointer[Message]
}

// Expect returns an expectation of the conversation that an opening will begin. The caller must call Stop.
func (p *Post) Expect(opening *Opening) *Expectation {
	opening.id = codec.NewID()
	e := &Expectation{Watch: p.bus.Watch(conversationTopic(opening.id)), ledger: p.ledger, id: opening.id}
	if !p.db.Shared() { // otherwise the next entry may pass through another process
		p.expected.Store(e.id, e)
	}
	return e
}

// fulfil is told of each entry but a conversation's first, in the order of their commits.
func (l *ledger) fulfil(m *Message) {
	if e, found := l.expected.LoadAndDelete(m.ConversationID); found {
		e.(*Expectation).next.Store(new(*m))
	}
}

// Next waits until there is something to read, and returns the log's second entry if that is at hand.
func (e *Expectation) Next(ctx context.Context, thread *Thread, limit time.Duration) *Letter {
	e.Wait(ctx, limit)
	switch m := e.next.Load(); {
	case m == nil:
		return nil
	case m.FromID == thread.InitiatorID:
		return &Letter{Message: m, From: thread.Initiator, To: thread.Responder}
	default:
		return &Letter{Message: m, From: thread.Responder, To: thread.Initiator}
	}
}

// Stop ends the expectation.
func (e *Expectation) Stop() {
	e.ledger.expected.Delete(e.id)
	e.Watch.Stop()
}
