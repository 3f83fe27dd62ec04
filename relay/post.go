package relay

import (
	"cmp"
	"context"

	"waypost/federation"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// Post sends messages for this node's callers.
type Post struct{ *ledger }

// Sent is a message that is on disk.
type Sent struct {
	Letter
	Conversation *Conversation
	Repeated     bool // it had been sent before, and was not sent again
}

// sending is one message on its way into the log.
type sending struct {
	by       *federation.Principal
	from, to *federation.Agent
	draft    *Draft
	// The conversation exists, unless this message opens it.
	conversationID string
	opening        *Opening
	original       *Message // what it answers, if anything
}

// Send begins a conversation with the agent at an address.
func (p *Post) Send(ctx context.Context, by *federation.Principal, address federation.Address, opening Opening, d Draft) (*Sent, error) {
	to, err := p.Recipient(ctx, by, address)
	if err != nil {
		return nil, err
	}
	return p.SendTo(ctx, by, to, opening, d)
}

// SendTo is Send for an agent that Recipient has returned.
func (p *Post) SendTo(ctx context.Context, by *federation.Principal, to *federation.Agent, opening Opening, d Draft) (*Sent, error) {
	from, err := p.registry.Sender(ctx, by, d.As, d.Content.Seal != nil)
	if err != nil {
		return nil, err
	}
	if err := opening.check(); err != nil {
		return nil, err
	}
	if from.ID == to.ID {
		return nil, fault.Unprocessable.New("self_message", "%s cannot write to itself", from)
	}
	return p.send(ctx, &sending{by: by, from: from, to: to, draft: &d, opening: &opening, conversationID: cmp.Or(opening.id, codec.NewID())})
}

// Recipient returns the agent at an address, if the caller could begin a conversation with it.
func (p *Post) Recipient(ctx context.Context, by *federation.Principal, address federation.Address) (*federation.Agent, error) {
	if caller := by.Agent(); caller != nil && (!caller.Local() || caller.IsGuest()) {
		return p.registry.Published(ctx, address, by.OrgID()) // this node is no open relay
	}
	to, err := p.registry.Resolve(ctx, by, address)
	if err != nil || to.Local() || to.Node != "" {
		return to, err
	}
	known, err := p.gate.Knows(ctx, to)
	if err == nil && !known {
		err = fault.NotFound.New("agent_not_found", "%s has no node, and can fetch messages from this one only once it is approved here", to)
	}
	return to, err
}

// Reply adds to the conversation of a message. It is sent by the message's
// recipient, unless the caller is or chooses its sender.
func (p *Post) Reply(ctx context.Context, by *federation.Principal, messageID string, d Draft) (*Sent, error) {
	original, err := p.answered(ctx, by, messageID)
	if err != nil {
		return nil, err
	}
	if original.Notice {
		return nil, fault.Conflict.New("notice_unanswerable", "that is a notice from this node about a failed message, and cannot be answered")
	}
	if original.State == posted {
		return nil, fault.Conflict.New("post_unanswerable", "that is the caller's own message to a group; send another to %s", original.To)
	}
	s := &sending{by: by, draft: &d, conversationID: original.ConversationID, original: original.Message}
	return p.resume(ctx, s, original.To, original.From)
}

// Continue adds to a conversation. A draft with a Status and no Type only moves it.
func (p *Post) Continue(ctx context.Context, by *federation.Principal, conversationID string, d Draft) (*Sent, error) {
	thread, err := p.thread(ctx, by, conversationID)
	if err != nil {
		return nil, err
	}
	if thread.Task && d.Status == Canceled && d.Type == "" {
		d.Type, d.Content = TypeStatusUpdate, endingOf(Canceled)
	}
	return p.resume(ctx, &sending{by: by, draft: &d, conversationID: thread.ID}, thread.Initiator, thread.Responder)
}

// resume sends as one of a conversation's parties: the first, unless the caller can be, or chooses, only the second.
func (p *Post) resume(ctx context.Context, s *sending, first, second *federation.Agent) (*Sent, error) {
	s.from, s.to = first, second
	if !s.by.Owns(first) {
		s.from, s.to = second, first
	}
	as := s.draft.As
	if as.IsZero() {
		as = s.from.Address()
	}
	from, err := p.registry.ActAs(ctx, s.by, as)
	switch {
	case err != nil:
		return nil, err
	case from.ID == s.to.ID:
		s.to = s.from
	case from.ID != s.from.ID:
		return nil, conversationNotFound(s.conversationID)
	}
	s.from = from
	if s.to, err = p.registry.Recheck(ctx, s.to); err != nil {
		return nil, err
	}
	return p.send(ctx, s)
}

func (p *Post) send(ctx context.Context, s *sending) (*Sent, error) {
	template, err := p.message(ctx, s.by, s.from, s.to, s.draft)
	if err != nil {
		return nil, err
	}
	if s.original != nil {
		if template.InReplyTo = s.original.ID; s.original.PostSeq > 0 {
			template.InReplyTo = s.original.OriginID // by which its author knows it
		}
	}
	var allowance federation.Allowance
	// A post counts once, however many members must first be given its key.
	if keys, err := passesKeys(p.db.Read(ctx), template); err != nil {
		return nil, err
	} else if !keys && !template.wordless() {
		if allowance, err = p.registry.Allowance(ctx, s.from); err != nil {
			return nil, err
		}
	}
	var sent *Sent
	var refusal error
	err = p.db.Write(ctx, append(allowance.Locks(), s.from.ID, s.to.ID), func(tx *store.Tx) error {
		m := *template
		sent = &Sent{Letter: Letter{Message: &m, From: s.from, To: s.to}}
		existing, err := s.earlier(tx, &m)
		if err != nil {
			return err
		}
		if existing != nil {
			sent.Message, sent.Repeated = existing, true
			sent.Conversation, err = loadConversation(tx, existing.ConversationID)
			return err
		}
		if sent.Conversation, err = s.conversation(tx, m.CreatedAt); err != nil {
			return err
		}
		before := *sent.Conversation
		if err := s.fit(sent.Conversation, &m); err != nil {
			return err
		}
		if refusal, err = p.admit(tx, s, &m); refusal != nil || err != nil {
			return err
		}
		if err := allowance.Spend(tx); err != nil {
			return err
		}
		return p.commit(tx, s, &before, sent.Conversation, &m)
	})
	if err == nil {
		err = refusal
	}
	return sent, err
}

// admit says why the recipient does not take a message, if it does not.
func (p *Post) admit(tx *store.Tx, s *sending, m *Message) (refusal, err error) {
	if !s.from.Local() {
		if refusal, err = p.gate.Admit(tx, s.from, s.to.OrgID, m.Answer); refusal != nil || err != nil {
			return refusal, err
		}
	}
	if refusal, err = p.screen(tx, s.from, s.to, m); refusal != nil || err != nil {
		return refusal, err
	}
	return p.overCap(tx, s.from, m, s.draft.Status)
}

func (s *sending) conversation(tx *store.Tx, now store.Time) (*Conversation, error) {
	if s.opening == nil {
		c, err := loadConversation(tx, s.conversationID)
		if c == nil && err == nil {
			err = conversationNotFound(s.conversationID)
		}
		return c, err
	}
	if id := s.opening.ParentID; id != "" {
		if parent, err := loadConversation(tx, id); err != nil {
			return nil, err
		} else if parent == nil || !parent.has(s.from.ID) {
			return nil, conversationNotFound(id)
		}
	}
	return s.opening.conversation(s.conversationID, s.from.ID, s.to.ID, s.to.Node != "", now), nil
}

// fit works out a message's route and its effect on the conversation, storing nothing.
func (s *sending) fit(c *Conversation, m *Message) error {
	m.ConversationID, m.Answer, m.Outbound = c.ID, s.from.ID == c.ResponderID, c.Relayed && !s.to.Local()
	switch {
	case c.Relayed && !s.from.Local():
		return fault.Forbidden.New("conversation_relayed", "this conversation runs through the node of %s; answer there", s.from)
	case m.Outbound && s.to.Node == "":
		return fault.Gone.New("agent_unreachable", "%s no longer names a node", s.to)
	}
	status, err := c.after(step{answer: m.Answer, kind: m.Type, artifact: s.draft.Content.Artifact != nil, named: s.draft.Status})
	if err == nil && c.Task && !s.from.IsPostmaster() { // an organisation can give its own agents work, whoever else may
		err = refuseTask(s.to, m, s.opening != nil, s.draft.Status)
	}
	if err == nil && status != c.Status {
		m.MovedTo = status
		c.move(status, c.StatusVersion+1, s.from.ID)
	}
	return err
}

func (p *Post) commit(tx *store.Tx, s *sending, before, c *Conversation, m *Message) error {
	err := federation.Remember(tx, s.to)
	if err == nil && s.opening != nil {
		err = store.Insert(tx, c)
	}
	if err == nil {
		err = s.alongside(tx, c, m)
	}
	if err == nil {
		err = p.append(tx, before, c, m)
	}
	if err != nil || !m.Outbound {
		return err
	}
	return p.dispatch(tx, Letter{Message: m, From: s.from, To: s.to}, c, cmp.Or(s.original, new(Message)).wireID(), m.MovedTo)
}

// alongside does what a draft asks to have done in the same commit.
func (s *sending) alongside(tx *store.Tx, c *Conversation, m *Message) (err error) {
	d := s.draft
	if d.Ack && s.original != nil {
		_, err = acknowledge(tx, s.from.ID, s.original.ID, false)
	}
	if err == nil && d.Note != nil && m.Answer {
		err = tx.Do(`UPDATE conversations SET note = $2 WHERE id = $1`, c.ID, []byte(d.Note))
	}
	if err == nil && d.Watcher != nil {
		c.Watched, err = true, watch(tx, c.ID, *d.Watcher)
	}
	return err
}
