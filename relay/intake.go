package relay

import (
	"cmp"

	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/relay/internal/home"
)

// intake applies one batch within its transaction.
type intake struct {
	*ledger
	tx   *store.Tx
	peer string // its DID
	// Each question is put to the gate once, so that no later item can overtake one that was told to wait.
	admitted map[admission]error
	// Likewise, a full inbox is full for all that follows from the same sender.
	full   map[[2]string]error
	shared home.Intake
}

type admission struct {
	senderID, orgID string
	answer          bool
}

// take returns an error only if the node itself has failed.
func (in *intake) take(a *arrival) (Verdict, error) {
	verdict, refusal := Verdict{ID: codec.Tidy(a.ID, maxCode), Verdict: accepted}, a.problem
	var err error
	switch {
	case a.shared != nil:
		var repeated bool
		if repeated, refusal, err = in.shared.Apply(in.tx, a.shared, a.problem); repeated {
			verdict.Verdict = duplicate
		}
	case refusal != nil:
	case a.Kind == kindErased:
		err = in.takeErasure(a)
	case a.Kind == kindDecision:
		err = in.outbox.Nudge(in.tx, laneOf(in.peer), a.To.UUID())
	case a.Kind == kindBounce:
		err = in.takeBounce(a)
	case a.Kind == kindCheck:
		refusal, err = in.takeCheck(a, &verdict)
	default:
		var existing *Message
		var id string
		if existing, id, err = place(in.tx, a.from.ID, a.ID); existing == nil && err == nil {
			refusal, err = in.takeMessage(a, id, &verdict)
		} else if existing != nil {
			verdict.Verdict = duplicate
			refusal, err = in.takeRepeat(a, existing)
		}
	}
	if refusal == nil || err != nil {
		return verdict, err
	}
	f := fault.From(refusal)
	verdict.Verdict, verdict.Code, verdict.Detail = refused, f.Code, codec.Tidy(f.Message, maxDetail)
	if f.Code == "approval_pending" {
		verdict.Verdict, verdict.Detail = pending, f.Message+" at "+a.To.Host().String()
	} else if f.Passing() {
		verdict.Verdict = retry
	}
	return verdict, nil
}

func (in *intake) takeBounce(a *arrival) error {
	m, err := store.Maybe[Message](in.tx, `WHERE id = $1 AND from_id = $2 AND to_id = $3 AND outbound AND state <> 'failed'`,
		a.MessageID, a.to.ID, a.from.ID)
	if m == nil {
		return err
	}
	return in.fail(in.tx, m, cmp.Or(codec.Tidy(a.Code, maxCode), refused), cmp.Or(codec.Tidy(a.Detail, maxDetail), "the other node gave it up"))
}

func (a *arrival) unknownConversation() error {
	return fault.NotFound.New(codeUnknown, "%s and %s have no such conversation", a.from, a.to)
}

func (in *intake) takeMessage(a *arrival, id string, verdict *Verdict) (refusal, err error) {
	now := store.Now()
	m := &Message{
		ID: id, ConversationID: a.Conversation.ID, FromID: a.from.ID, ToID: a.to.ID, InReplyTo: a.InReplyTo, Type: a.Type,
		Answer: a.Conversation.Initiator != a.From, Encoded: a.Content, Source: a.from.Node,
		CreatedAt: min(cmp.Or(max(store.At(a.CreatedAt), 0), now), now), ExpiresAt: store.At(a.ExpiresAt),
	}
	if id != a.ID {
		m.OriginID = a.ID
	}
	if !a.ExpiresAt.IsZero() && m.ExpiresAt <= now {
		return fault.Gone.New("expired", "it had expired when it arrived"), nil
	}
	pair := [2]string{m.FromID, m.ToID}
	if refusal := in.full[pair]; refusal != nil {
		return refusal, nil
	}
	c, err := loadConversation(in.tx, m.ConversationID)
	if err != nil {
		return nil, err
	}
	// Who began the conversation is read from this node's record, never from the item.
	opens := c == nil && m.Type != ""
	if opens && m.Answer {
		if opens, refusal, err = answersPost(in.tx, m, a.To); refusal != nil || err != nil {
			in.full[pair] = refusal
			return refusal, err
		}
		a.Conversation.Opening = Opening{}
	}
	// A bare status fares as the opening that it follows, which may have been told to wait just now.
	if refusal := in.admitted[admission{a.from.ID, a.to.OrgID, false}]; c == nil && !m.Answer && !opens && refusal != nil {
		return refusal, nil
	}
	if !opens && (c == nil || !c.between(m.FromID, m.ToID, m.Answer)) {
		return a.unknownConversation(), nil
	}
	named := cmp.Or(a.Status, new(wireStatus)).State
	if (opens && a.Conversation.Task) || (!opens && c.Task) {
		m.Number = a.Number
		if refusal := refuseTask(a.to, m, opens, named); refusal != nil {
			return refusal, nil
		}
	}
	if refusal, err := in.admit(a, m); refusal != nil && m.Answer && !opens && c.Task && !c.Status.Final() {
		return refusal, in.abandon(c, causeOf(fault.From(refusal)))
	} else if refusal != nil || err != nil {
		return refusal, err
	}
	if refusal, err := in.overCap(in.tx, a.from, m, named); refusal != nil || err != nil {
		in.full[pair] = refusal
		return refusal, err
	}
	if opens {
		if c, refusal, err = in.open(a, m); refusal != nil || err != nil {
			return refusal, err
		}
	}
	switch refusal := c.inSequence(m, named); fault.Code(refusal) {
	case codeGap:
		verdict.Heard = c.count(m.Answer)
		return refusal, nil
	case codeDiverged:
		return refusal, in.failTask(in.tx, c, causeOf(diverged()))
	}
	return nil, in.store(c, m, a.Status)
}

// store adds a message that has been let in to its conversation.
func (in *intake) store(c *Conversation, m *Message, s *wireStatus) error {
	before := *c
	*c.count(m.Answer) = max(*c.count(m.Answer), m.Number)
	switch {
	case s == nil || !c.yields(s.State, s.Version, m.FromID):
	case s.State == Failed && s.Code != "" && c.Task && m.Answer:
		// Its agent has not said so, and the caller is owed the cause.
		if err := in.append(in.tx, &before, c, m); err != nil {
			return err
		}
		return in.abandon(c, Cause{codec.Tidy(s.Code, maxCode), codec.Tidy(s.Detail, maxDetail)})
	default:
		if s.State != c.Status {
			m.MovedTo = s.State
		}
		c.move(s.State, s.Version, m.FromID)
	}
	return in.append(in.tx, &before, c, m)
}

// abandon fails a task for its caller on this node, where the agent's node needs no telling or cannot be told.
func (in *intake) abandon(c *Conversation, cause Cause) error {
	before := *c
	c.fail(cause, c.InitiatorID)
	return in.append(in.tx, &before, c, c.failureNotice(c.InitiatorID))
}

func (in *intake) admit(a *arrival, m *Message) (refusal, err error) {
	keys, err := passesKeys(in.tx, m)
	if err != nil {
		return nil, err
	}
	question := admission{a.from.ID, a.to.OrgID, m.Answer || keys}
	refusal, asked := in.admitted[question]
	if !asked {
		refusal, err = in.gate.Admit(in.tx, a.from, a.to.OrgID, question.answer)
		in.admitted[question] = refusal
	}
	if refusal != nil || err != nil {
		return refusal, err
	}
	return in.screen(in.tx, a.from, a.to, m)
}

// open returns the conversation that a message begins, which is not stored yet.
func (in *intake) open(a *arrival, m *Message) (c *Conversation, refusal, err error) {
	initiator, responder := m.FromID, m.ToID
	if m.Answer {
		initiator, responder = responder, initiator
	}
	switch c = a.Conversation.conversation(a.Conversation.ID, initiator, responder, true, m.CreatedAt); {
	case m.Number > 1:
		return nil, a.unknownConversation(), nil
	case c.Deadline > 0 && c.Deadline <= store.Now():
		return nil, fault.Gone.New(pastDeadline.Code, "the task's deadline had passed when it arrived"), nil
	case c.ParentID == "":
		return c, nil, nil
	}
	parent, err := loadConversation(in.tx, c.ParentID)
	if parent == nil || !parent.has(a.from.ID) {
		c.ParentID = "" // it is a conversation that this node has no part in, or that the sender has none in
	}
	return c, nil, err
}
