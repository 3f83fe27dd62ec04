package relay

import (
	"cmp"
	"context"
	"math"
	"time"

	"waypost/internal/store"
)

// Window is the latest messages before some point, oldest first.
type Window struct {
	Letters []*Letter
	Earlier int64 // the point before which there are more, or zero
}

const said = `FROM messages WHERE conversation_id = $1 AND seq < $2 AND type <> ''`

var saidPage = `WHERE seq IN (` + bounded(`SELECT seq, `+size+` `+said+` ORDER BY seq DESC LIMIT $3`, "DESC") + `) ORDER BY seq`

// Transcript returns the latest messages of a conversation before a point, or with zero before its end.
func (a *Archive) Transcript(ctx context.Context, thread *Thread, before int64, limit int) (*Window, error) {
	messages, err := store.All[Message](a.db.Read(ctx), saidPage, thread.ID, cmp.Or(before, math.MaxInt64), limit)
	if len(messages) == 0 {
		return new(Window), err
	}
	return a.window(ctx, messages, messages[0].Seq, `SELECT 1 `+said, thread.ID, messages[0].Seq)
}

func (l *ledger) window(ctx context.Context, messages []*Message, start int64, earlier string, args ...any) (*Window, error) {
	more, err := store.Exists(l.db.Read(ctx), earlier, args...)
	if err != nil {
		return nil, err
	}
	w := new(Window)
	if w.Letters, err = l.letters(ctx, messages); more {
		w.Earlier = start
	}
	return w, err
}

// AwaitAnswer waits for the first answer to a conversation's opening, or the notice of its failure.
// It returns nil if the conversation ends without one, or the time or ctx does, and the status by then.
func (a *Archive) AwaitAnswer(ctx context.Context, sent *Sent, limit time.Duration) (*Letter, Status, error) {
	watch, deadline := a.bus.Watch(conversationTopic(sent.ConversationID)), time.Now().Add(limit)
	defer watch.Stop()
	lasting := context.WithoutCancel(ctx) // the message is on disk, and its sender must learn so
	for {
		db := a.db.Read(lasting)
		c, err := loadConversation(db, sent.ConversationID)
		if c == nil {
			return nil, "", cmp.Or(err, conversationNotFound(sent.ConversationID))
		}
		answer, err := store.Maybe[Message](db, `WHERE conversation_id = $1 AND to_id = $2 AND type <> '' ORDER BY seq LIMIT 1`, c.ID, sent.FromID)
		if answer != nil {
			return &Letter{Message: answer, From: sent.To, To: sent.From}, cmp.Or(answer.MovedTo, c.Status), nil
		}
		if err != nil || c.Status.Final() || !watch.Wait(ctx, time.Until(deadline)) {
			return nil, c.Status, err
		}
	}
}
