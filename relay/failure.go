package relay

import (
	"context"
	"slices"
	"time"

	"waypost/internal/codec"
	"waypost/internal/store"
)

const (
	sweepInterval = time.Second
	sweepBatch    = 200
)

// The causes of failure that are the recipient's own choice.
var rejections = []string{"sender_rejected", "a2a_disabled", "cleartext_refused"}

// Failure is the payload of a notice.
type Failure struct {
	MessageID string `json:"message_id"`
	Code      string `json:"code"`
	Detail    string `json:"detail"`
}

// fail records that a message will never be taken, and tells its sender. Its
// conversation ends too if it is a task, or if nothing else was ever said in it.
func (l *ledger) fail(tx *store.Tx, m *Message, code, detail string) error {
	state := Undeliverable
	if !m.Outbound {
		state = Expired
	}
	if err := l.mark(tx, m, state, code, detail); err != nil || m.Type == "" || m.Notice {
		return err
	}
	c, err := loadConversation(tx, m.ConversationID)
	if c == nil {
		return err
	}
	notice := &Message{
		ID: newID(), ConversationID: c.ID, FromID: m.ToID, ToID: m.FromID, InReplyTo: m.ID, Type: TypeError,
		Answer: !m.Answer, Notice: true, CreatedAt: store.Now(),
		Encoded: codec.Must(Content{Subject: "undeliverable", Payload: codec.Must(Failure{m.ID, code, detail})}),
	}
	before := *c
	if !c.Status.Final() && (c.Task || c.Status == Submitted) {
		notice.MovedTo = Failed
		if slices.Contains(rejections, code) && c.Status == Submitted {
			notice.MovedTo = Rejected
		}
		c.move(notice.MovedTo, c.StatusVersion+1, m.FromID)
	}
	if c.Relayed && !m.Outbound {
		// The sender's own node writes its notice. Here only the change of status is logged.
		notice.FromID, notice.ToID, notice.Type, notice.Encoded = m.FromID, m.ToID, "", nil
		if err := l.bounce(tx, m, code, detail); err != nil || notice.MovedTo == "" {
			return err
		}
	}
	return l.append(tx, &before, c, notice)
}

func (l *ledger) mark(tx *store.Tx, m *Message, state State, code, detail string) error {
	l.wake(tx, conversationTopic(m.ConversationID))
	return tx.Do(`UPDATE messages SET state = $2, code = $3, detail = $4, lease_until = 0, updated_at = $5 WHERE seq = $1`,
		m.Seq, state, code, detail, store.Now())
}

// sweep expires messages that have waited in an inbox beyond their time to live.
func (l *ledger) sweep(ctx context.Context) {
	ticker := time.NewTicker(sweepInterval)
	defer ticker.Stop()
	for {
		swept, err := l.expire(ctx)
		if err != nil && ctx.Err() == nil {
			l.log.Error("cannot expire messages", "error", err)
		}
		if err == nil && swept == sweepBatch {
			continue
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}

const overdue = `state = 'waiting' AND expires_at > 0 AND expires_at <= $1 AND lease_until <= $1`

func (l *ledger) expire(ctx context.Context) (int, error) {
	due, err := store.Values[struct {
		Seq          int64
		FromID, ToID string
	}](l.db.Read(ctx), `SELECT seq, from_id, to_id FROM messages WHERE `+overdue+` ORDER BY expires_at LIMIT $2`, store.Now(), sweepBatch)
	if err != nil || len(due) == 0 {
		return 0, err
	}
	var locks store.Locks
	for _, row := range due {
		locks = append(locks, row.FromID, row.ToID)
	}
	return len(due), l.db.Write(ctx, locks, func(tx *store.Tx) error {
		for _, row := range due {
			m, err := store.Maybe[Message](tx, `WHERE `+overdue+` AND seq = $2`, store.Now(), row.Seq)
			if m != nil {
				err = l.lapse(tx, m)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// lapse ends a message's time. Agents that read without leasing never acknowledge,
// so a message that was read or answered has not failed.
func (l *ledger) lapse(tx *store.Tx, m *Message) error {
	answered, err := store.Exists(tx, `SELECT 1 FROM messages WHERE conversation_id = $1 AND in_reply_to = $2 AND from_id = $3`,
		m.ConversationID, m.ID, m.ToID)
	if err != nil {
		return err
	}
	if answered || (m.SeenAt > 0 && m.Attempts == 0) {
		return l.mark(tx, m, Acked, "", "")
	}
	return l.fail(tx, m, "expired", "its time to live ran out before its recipient took it")
}
