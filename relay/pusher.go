package relay

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"waypost/internal/egress"
	"waypost/internal/fault"
	"waypost/internal/secret"
	"waypost/internal/store"
	"waypost/relay/internal/outbox"
)

const (
	pushLanes = "push"
	// Calls to one host are made one by one, so a round is kept short.
	pushesPerRound   = 16
	rememberedPushes = 4096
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
	posted, _ := lru.New[string, int](rememberedPushes) // fails only for a size below 1
	r.ledger.outbox.Employ(pushLanes, &pusher{ledger: r.ledger, narrator: narrator, posted: posted})
}

// pusher carries outbox entries to watchers.
type pusher struct {
	*ledger
	narrator Narrator
	// How many events of an interrupted change have gone. Without it, a receiver that takes
	// fewer between two pauses than the change has would get the first ones for ever.
	posted *lru.Cache[string, int]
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

// oneByOne makes a call for each entry in turn, until the host fails or asks for a pause. What follows a postponed entry waits with it.
// Held entries go last, so that a URL that always asks for a pause cannot shut out the others on its host.
func oneByOne(entries []*outbox.Entry, call func(*outbox.Entry) (outbox.Outcome, error)) ([]outbox.Outcome, error) {
	var fresh, held []int
	for i, entry := range entries {
		if entry.HeldBy == "" {
			fresh = append(fresh, i)
		} else {
			held = append(held, i)
		}
	}
	outcomes := make([]outbox.Outcome, len(entries))
	postponed := map[[2]string]bool{}
	for turn, i := range slices.Concat(fresh, held) {
		watcher := [2]string{entries[i].Sender, entries[i].Recipient}
		if postponed[watcher] {
			outcomes[i].Verdict = outbox.Postponed
			continue
		}
		var err error
		if outcomes[i], err = call(entries[i]); err != nil && turn == 0 {
			return nil, err
		} else if err != nil || outcomes[i].Code == codePaused {
			break
		}
		postponed[watcher] = outcomes[i].Verdict == outbox.Postponed
	}
	return outcomes, nil
}

// push posts the events of one change. It returns an error if the host, or this node, has failed as a whole.
func (p *pusher) push(ctx context.Context, entry *outbox.Entry) (outbox.Outcome, error) {
	result := outbox.Outcome{Verdict: outbox.Delivered}
	w, change, err := p.load(ctx, entry)
	var header http.Header
	var bodies [][]byte
	if err == nil {
		header, bodies, err = p.narrator(ctx, w, change)
	}
	if errors.Is(err, store.ErrNotFound) {
		return result, nil
	} else if err != nil {
		return outbox.Outcome{}, fault.Public(err)
	}
	if header = header.Clone(); w.Scheme != "" && len(bodies) > 0 {
		header.Set("Authorization", strings.TrimSpace(w.Scheme+" "+w.Credentials))
	}
	id := changeID(w, change.Letter.Message)
	next, _ := p.posted.Get(id)
	for ; next < len(bodies); next++ {
		header.Set("Idempotency-Key", fmt.Sprint(id, "-", next))
		outcome, err := p.callOut(ctx, entry.Lane, w.URL, header, bodies[next])
		if err != nil || outcome.Verdict == outbox.Postponed {
			p.posted.Add(id, next)
			return outcome, err
		}
		if outcome.Verdict == outbox.Refused {
			result = outcome
		}
	}
	if p.posted.Remove(id); result.Verdict == outbox.Delivered && change.Letter.Answer {
		(&Archive{p.ledger}).Shown(change.Thread, []int64{change.Letter.Seq})
	}
	return result, nil
}

// changeID names a change for one watcher. It depends on nothing that a restart, a restore or another replica would alter.
func changeID(w *Watcher, m *Message) string {
	return fmt.Sprintf("%.32s", secret.Hash(strings.Join([]string{w.ConversationID, w.ID, w.Dialect, m.ID}, "\n")))
}

func (p *pusher) load(ctx context.Context, entry *outbox.Entry) (*Watcher, Change, error) {
	db := p.db.Read(ctx)
	w, watcherErr := store.One[Watcher](db, `WHERE conversation_id = $1 AND id = $2`, entry.Sender, entry.Recipient)
	m, messageErr := store.One[Message](db, `WHERE seq = $1`, entry.Ref)
	c, conversationErr := store.One[Conversation](db, `WHERE id = $1`, entry.Sender)
	if err := errors.Join(watcherErr, messageErr, conversationErr); err != nil {
		return nil, Change{}, err
	}
	thread, err := p.roster().thread(ctx, c)
	if err != nil {
		return nil, Change{}, err
	}
	letters, err := p.letters(ctx, []*Message{m}, thread.Initiator, thread.Responder)
	if err != nil {
		return nil, Change{}, err
	}
	return w, Change{Thread: thread, Letter: letters[0], Before: Status(entry.Body)}, nil
}

func (p *pusher) Settle(tx *store.Tx, entry *outbox.Entry, outcome outbox.Outcome) error {
	if outcome.Verdict == outbox.Refused {
		tx.AfterCommit(func() {
			p.log.Warn("a push notification was given up", "task", entry.Sender, "lane", entry.Lane, "cause", outcome.Detail)
		})
	}
	return nil
}

const (
	codeAnswered = "answered" // a refusal that the receiver has made, and not this node's guard
	codePaused   = "paused"   // the receiver has asked that its host be left alone
)

// callOut posts a body to a user's URL. It returns an error if the host has failed as a whole.
func (l *ledger) callOut(ctx context.Context, lane, address string, header http.Header, body []byte) (outbox.Outcome, error) {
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
	case l.heed(ctx, lane, res):
		return outbox.Outcome{Verdict: outbox.Postponed, Code: codePaused, Detail: fmt.Sprint("it answered ", res.Status)}, nil
	case egress.Busy(res.Status):
		return outbox.Outcome{Verdict: outbox.Postponed, Detail: fmt.Sprint("it answered ", res.Status)}, nil
	case res.Status >= http.StatusMultipleChoices:
		return outbox.Outcome{Verdict: outbox.Refused, Code: codeAnswered, Detail: fmt.Sprint("it answered ", res.Status)}, nil
	}
	return outbox.Outcome{Verdict: outbox.Delivered}, nil
}
