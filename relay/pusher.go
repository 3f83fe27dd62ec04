package relay

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"waypost/internal/egress"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/relay/internal/outbox"
)

const (
	pushLanes = "push"
	// Calls to one host are made one by one, so a round is kept short.
	pushesPerRound = 16
)

var pushLimits = egress.Limits{Time: 10 * time.Second, Bytes: 64 << 10}

// Change is an entry of a conversation's log, as a watcher is to be told of it.
type Change struct {
	Thread *Thread
	Letter *Letter
	Before Status // the conversation's status before the entry
}

// A Narrator words a change for a watcher as any number of bodies, each to be posted with the header.
type Narrator func(context.Context, *Watcher, Change) (header http.Header, bodies [][]byte, err error)

// Narrate says how watchers are told of changes. Call it before Run.
func (r *Relay) Narrate(narrator Narrator) {
	r.ledger.outbox.Employ(pushLanes, &pusher{ledger: r.ledger, narrator: narrator})
}

// pusher carries outbox entries to watchers.
type pusher struct {
	*ledger
	narrator Narrator
}

func (p *pusher) Capacity() (int, int64) { return pushesPerRound, 0 }

func (p *pusher) Deliver(ctx context.Context, _ string, entries []*outbox.Entry) ([]outbox.Outcome, error) {
	return oneByOne(entries, func(entry *outbox.Entry) (outbox.Outcome, error) { return p.push(ctx, entry) })
}

// hostLane returns the lane of a URL, which was parsed before it was stored.
func hostLane(kind, address string) string {
	u, _ := url.Parse(address)
	return kind + ":" + strings.ToLower(u.Host)
}

// oneByOne makes a call for each entry in turn, until the host fails. What follows a postponed entry waits with it.
func oneByOne(entries []*outbox.Entry, call func(*outbox.Entry) (outbox.Outcome, error)) ([]outbox.Outcome, error) {
	outcomes := make([]outbox.Outcome, len(entries))
	postponed := map[[2]string]bool{}
	for i, entry := range entries {
		watcher := [2]string{entry.Sender, entry.Recipient}
		if postponed[watcher] {
			outcomes[i].Verdict = outbox.Postponed
			continue
		}
		var err error
		if outcomes[i], err = call(entry); err != nil && i == 0 {
			return nil, err
		} else if err != nil {
			break
		}
		postponed[watcher] = outcomes[i].Verdict == outbox.Postponed
	}
	return outcomes, nil
}

// push returns an error if the host, or this node, has failed as a whole.
func (p *pusher) push(ctx context.Context, entry *outbox.Entry) (outbox.Outcome, error) {
	done := outbox.Outcome{Verdict: outbox.Delivered}
	w, header, bodies, err := p.narrate(ctx, entry)
	if errors.Is(err, store.ErrNotFound) {
		return done, nil
	} else if err != nil {
		return outbox.Outcome{}, fault.Public(err)
	}
	if w.Scheme != "" && len(bodies) > 0 {
		header = header.Clone()
		header.Set("Authorization", strings.TrimSpace(w.Scheme+" "+w.Credentials))
	}
	for _, body := range bodies {
		if outcome, err := p.callOut(ctx, w.URL, header, body); outcome != done || err != nil {
			return outcome, err
		}
	}
	return done, nil
}

func (p *pusher) narrate(ctx context.Context, entry *outbox.Entry) (*Watcher, http.Header, [][]byte, error) {
	db := p.db.Read(ctx)
	w, watcherErr := store.One[Watcher](db, `WHERE conversation_id = $1 AND id = $2`, entry.Sender, entry.Recipient)
	m, messageErr := store.One[Message](db, `WHERE seq = $1`, entry.Ref)
	c, conversationErr := store.One[Conversation](db, `WHERE id = $1`, entry.Sender)
	if err := errors.Join(watcherErr, messageErr, conversationErr); err != nil {
		return nil, nil, nil, err
	}
	thread, err := p.roster().thread(ctx, c)
	if err != nil {
		return nil, nil, nil, err
	}
	letters, err := p.letters(ctx, []*Message{m}, thread.Initiator, thread.Responder)
	if err != nil {
		return nil, nil, nil, err
	}
	header, bodies, err := p.narrator(ctx, w, Change{Thread: thread, Letter: letters[0], Before: Status(entry.Body)})
	return w, header, bodies, err
}

func (p *pusher) Settle(tx *store.Tx, entry *outbox.Entry, outcome outbox.Outcome) error {
	if outcome.Verdict == outbox.Refused {
		tx.AfterCommit(func() {
			p.log.Warn("a push notification was given up", "task", entry.Sender, "lane", entry.Lane, "cause", outcome.Detail)
		})
	}
	return nil
}

// codeAnswered marks a refusal that the receiver has made, and not this node's guard.
const codeAnswered = "answered"

// callOut posts a body to a user's URL. It returns an error if the host has failed as a whole.
func (l *ledger) callOut(ctx context.Context, address string, header http.Header, body []byte) (outbox.Outcome, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, address, bytes.NewReader(body))
	if err != nil {
		return outbox.Outcome{Verdict: outbox.Refused, Detail: "its URL is not valid"}, nil
	}
	req.Header = header.Clone()
	res, err := l.client.Do(req, pushLimits)
	switch {
	case errors.Is(err, egress.ErrTooLarge): // it succeeded, and what it said does not matter
	case egress.Final(err):
		return outbox.Outcome{Verdict: outbox.Refused, Detail: egress.Explain(err)}, nil
	case err != nil:
		return outbox.Outcome{}, errors.New(egress.Explain(err))
	case egress.Busy(res.Status):
		return outbox.Outcome{Verdict: outbox.Postponed, Detail: fmt.Sprint("it answered ", res.Status)}, nil
	case res.Status >= http.StatusMultipleChoices:
		return outbox.Outcome{Verdict: outbox.Refused, Code: codeAnswered, Detail: fmt.Sprint("it answered ", res.Status)}, nil
	}
	return outbox.Outcome{Verdict: outbox.Delivered}, nil
}
