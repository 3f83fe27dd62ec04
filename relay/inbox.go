package relay

import (
	"cmp"
	"context"
	"encoding/json"
	"slices"
	"strings"
	"time"

	"waypost/federation"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// Inboxes hands agents what has arrived for them. Its callers have already been
// allowed to act as the agent that they name.
type Inboxes struct{ *ledger }

// Pull says what to lease.
type Pull struct {
	Max          int
	Lease        time.Duration
	Wait         time.Duration // for a first message, if there is none
	RequestsOnly bool          // leave answers and notices to others
	// Allowed, if set, is asked after each wait whether the caller may still take anything.
	Allowed func() error
}

const maxResult = 64 << 10

const available = `to_id = $1 AND state = 'waiting' AND (expires_at = 0 OR expires_at > $2) AND NOT ($3 AND (answer OR notice))`

var (
	leasing   = `UPDATE messages SET lease_until = $4, attempts = attempts + 1, updated_at = $2, seen_at = CASE seen_at WHEN 0 THEN $2 ELSE seen_at END `
	leaseOne  = leasing + `WHERE seq = (SELECT seq FROM messages WHERE ` + available + ` AND lease_until <= $2 ORDER BY seq LIMIT $5)`
	leaseMany = leasing + `WHERE seq IN (` + bounded(
		`SELECT seq, `+size+` FROM messages WHERE `+available+` AND lease_until <= $2 ORDER BY seq LIMIT $5`, "ASC") + `)`
)

// Pull leases the oldest messages that no one holds. A lease that runs out
// unacknowledged puts its message back in its old place.
func (in *Inboxes) Pull(ctx context.Context, agent *federation.Agent, p Pull) ([]*Letter, error) {
	watch := in.bus.Watch(agentTopic(agent.ID))
	defer watch.Stop()
	deadline := time.Now().Add(p.Wait)
	for {
		messages, nextFree, err := in.lease(ctx, agent, p)
		if err != nil {
			return nil, err
		}
		if ctx.Err() != nil {
			return nil, in.giveBack(context.WithoutCancel(ctx), agent, messages)
		}
		wait := time.Until(deadline)
		if len(messages) > 0 || wait <= 0 {
			slices.SortFunc(messages, func(a, b *Message) int { return cmp.Compare(a.Seq, b.Seq) })
			return in.letters(context.WithoutCancel(ctx), messages, agent)
		}
		if nextFree > 0 {
			wait = min(wait, nextFree.Sub(store.Now()))
		}
		if watch.Wait(ctx, wait); ctx.Err() != nil {
			return nil, nil
		}
		if p.Allowed != nil {
			if err := p.Allowed(); err != nil {
				return nil, err
			}
		}
	}
}

// giveBack spares messages the wait for a lease whose caller has gone.
func (in *Inboxes) giveBack(ctx context.Context, agent *federation.Agent, messages []*Message) (err error) {
	for _, m := range messages {
		_, _, failure := in.Nack(ctx, agent, m.ID, Nack{Attempt: m.Attempts})
		err = cmp.Or(err, failure)
	}
	return err
}

// lease takes what is free. If nothing is, it says when the next lease runs out.
func (in *Inboxes) lease(ctx context.Context, agent *federation.Agent, p Pull) (messages []*Message, nextFree store.Time, err error) {
	statement := leaseMany
	if p.Max <= 1 {
		statement = leaseOne
	}
	err = in.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) (err error) {
		now := store.Now()
		messages, err = store.Changed[Message](tx, statement, agent.ID, now, p.RequestsOnly, now.Add(p.Lease), max(p.Max, 1))
		if err == nil && len(messages) == 0 && p.Wait > 0 {
			nextFree, err = store.Value[store.Time](tx, `SELECT COALESCE(MIN(lease_until), 0) FROM messages WHERE `+available, agent.ID, now, p.RequestsOnly)
		}
		return err
	})
	for _, m := range messages {
		in.leased.Add(m.ID, m.head())
	}
	return messages, nextFree, err
}

// Ack takes a message out of the queue. Doing so again is no error. With
// leasedOnly set, a message that was not pulled is refused. A result, which may be nil, is kept with it unless it is ephemeral.
func (in *Inboxes) Ack(ctx context.Context, agent *federation.Agent, id string, leasedOnly bool, result json.RawMessage) error {
	if id = strings.ToLower(id); len(result) > maxResult {
		return fault.InvalidField("result", "is limited to 64 KiB")
	}
	return in.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		done, err := acknowledge(tx, agent.ID, id, leasedOnly)
		if done && result != nil {
			err = tx.Do(`UPDATE messages SET detail = $2 WHERE id = $1 AND remains IS NULL`, id, string(result))
		}
		if done || err != nil {
			return err
		}
		m, err := received(tx, agent.ID, id)
		if err != nil || m.State == Acked {
			return err
		}
		return notLeased(m)
	})
}

// AckAll acknowledges all that an agent has received in a conversation.
func (in *Inboxes) AckAll(ctx context.Context, agent *federation.Agent, thread *Thread) error {
	return in.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error { return Consume(tx, thread.ID, agent.ID) })
}

const acking = `UPDATE messages SET state = 'acked', ` + purging + `, lease_until = 0, updated_at = $3, seen_at = CASE seen_at WHEN 0 THEN $3 ELSE seen_at END
	WHERE to_id = $2 AND state = 'waiting' AND `

// byID finds the message $1 at once. Asked for its id among an inbox's, a planner that takes the inbox for empty reads all of it.
const byID = `seq = (SELECT seq FROM messages WHERE id = $1)`

func acknowledge(tx *store.Tx, agentID, id string, leasedOnly bool) (bool, error) {
	acked, err := tx.Exec(acking+byID+` AND (lease_until > 0 OR NOT $4)`, id, agentID, store.Now(), leasedOnly)
	return acked > 0, err
}

// Nack changes a lease.
type Nack struct {
	Extend  time.Duration // added to the lease; with neither this nor Renew, the message is free again at once
	Renew   time.Duration // the lease's new length from now
	Attempt int           // if set, the change is refused when the message has been leased again since
}

// Nack gives a leased message back or keeps it longer. It returns when the lease
// now ends, and the conversation's status, by which a worker learns to give up.
func (in *Inboxes) Nack(ctx context.Context, agent *federation.Agent, id string, n Nack) (until store.Time, status Status, err error) {
	err = in.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		m, err := received(tx, agent.ID, strings.ToLower(id))
		if err != nil {
			return err
		}
		if m.State != Waiting || m.LeaseUntil == 0 || (n.Attempt > 0 && n.Attempt != m.Attempts) {
			return notLeased(m)
		}
		if status, err = store.Value[Status](tx, `SELECT COALESCE(MAX(status), 'canceled') FROM conversations WHERE id = $1`, m.ConversationID); err != nil {
			return err
		}
		now := store.Now()
		switch {
		case n.Renew > 0:
			until = now.Add(n.Renew)
		case n.Extend > 0:
			until = max(m.LeaseUntil, now).Add(n.Extend)
		}
		if until < m.LeaseUntil {
			in.wake(tx, agentTopic(agent.ID))
		}
		return tx.Do(`UPDATE messages SET lease_until = $2, updated_at = $3 WHERE seq = $1`, m.Seq, until, now)
	})
	return until, status, err
}

func received(db store.Reader, agentID, id string) (*Message, error) {
	m, err := store.Maybe[Message](db, `WHERE id = $1 AND to_id = $2 AND type <> '' AND NOT outbound`, id, agentID)
	if m == nil && err == nil {
		err = messageNotFound(id)
	}
	return m, err
}

func notLeased(m *Message) error {
	if m.State == Waiting {
		return fault.Conflict.New("not_leased", "the caller holds no lease on the message; pull it first")
	}
	return fault.Conflict.New("not_leased", "the message is %s", m.State)
}
