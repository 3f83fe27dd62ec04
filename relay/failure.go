package relay

import (
	"cmp"
	"slices"

	"waypost/federation"
	"waypost/internal/codec"
	"waypost/internal/store"
)

// The causes of failure that are the recipient's own choice.
var rejections = []string{"sender_rejected", "a2a_disabled", "cleartext_refused", "groups_only", "sender_untrusted"}

// Failure is the payload of a notice.
type Failure struct {
	MessageID string `json:"message_id,omitzero"`
	Code      string `json:"code"`
	Detail    string `json:"detail"`
}

// fail records that a message will never be taken, and tells its sender.
func (l *ledger) fail(tx *store.Tx, m *Message, code, detail string) error {
	tx.AfterCommit(func() { l.countFailed(m.route()) })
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
	before, notice := *c, noticeOf(m, code, detail)
	if notice.MovedTo = c.afterFailure(m, code); notice.MovedTo != "" {
		c.move(notice.MovedTo, c.StatusVersion+1, m.FromID)
	}
	switch {
	case m.Outbound && m.State != Relayed && (notice.MovedTo != "" || m.MovedTo.Final()):
		err = l.sendEnding(tx, c, m)
	case !m.Outbound && c.Relayed:
		// The sender's own node writes its notice. Here only the change of status is logged.
		notice.FromID, notice.ToID, notice.Type, notice.Encoded = m.FromID, m.ToID, "", nil
		if err = l.bounce(tx, m, code, detail); notice.MovedTo == "" {
			return err
		}
	}
	if err != nil {
		return err
	}
	return l.append(tx, &before, c, notice)
}

func noticeOf(m *Message, code, detail string) *Message {
	return &Message{
		ID: codec.NewID(), ConversationID: m.ConversationID, FromID: m.ToID, ToID: m.FromID, InReplyTo: m.ID, Type: TypeError,
		Answer: !m.Answer, Notice: true, CreatedAt: store.Now(),
		Encoded: codec.Must(Content{Subject: "undeliverable", Payload: codec.Must(Failure{m.ID, code, detail})}),
	}
}

// afterFailure returns the status that a message's failure gives its conversation, or "".
// It ends a task, and any conversation that has had no answer.
func (c *Conversation) afterFailure(m *Message, code string) Status {
	switch {
	case c.Task && c.Status == Completed && m.MovedTo == Completed && m.Outbound && m.State != Relayed:
		return Failed // its result never arrived
	case c.Status == Submitted && slices.Contains(rejections, code):
		return Rejected
	case c.Status == Submitted, c.Task && !c.Status.Final():
		return Failed
	}
	return ""
}

// sendEnding tells the other node that a conversation is over, since the message
// that would have said so has failed, or its failure has ended it.
func (l *ledger) sendEnding(tx *store.Tx, c *Conversation, failed *Message) error {
	known, err := store.Exists(tx, `SELECT 1 FROM messages WHERE conversation_id = $1 AND state <> 'failed' AND NOT notice`, c.ID)
	if !known {
		return err
	}
	ending := &Message{ID: codec.NewID(), ConversationID: c.ID, FromID: failed.FromID, ToID: failed.ToID, Answer: failed.Answer, Outbound: true, CreatedAt: store.Now()}
	letter, err := storedLetter(tx, ending)
	if err != nil || letter.To.Node == "" {
		return err
	}
	if err := l.append(tx, c, c, ending); err != nil {
		return err
	}
	return l.dispatch(tx, letter, c, "", c.Status)
}

func storedLetter(tx *store.Tx, m *Message) (Letter, error) {
	from, fromErr := federation.Known(tx, m.FromID)
	to, toErr := federation.Known(tx, m.ToID)
	return Letter{Message: m, From: from, To: to}, cmp.Or(fromErr, toErr)
}

func (l *ledger) mark(tx *store.Tx, m *Message, state State, code, detail string) error {
	l.wake(tx, conversationTopic(m.ConversationID))
	statement := `UPDATE messages SET ` + purging + `, `
	if state == Queued || state == AwaitingApproval {
		statement = `UPDATE messages SET `
	}
	err := tx.Do(statement+`state = $2, code = $3, detail = $4, lease_until = 0, updated_at = $5 WHERE seq = $1`,
		m.Seq, state, code, detail, store.Now())
	if err != nil {
		return err
	}
	marked := *m
	marked.State, marked.Code, marked.Detail = state, code, detail
	return l.observe(tx, m.Type, nil, &marked)
}
