package admp

import (
	"cmp"
	"encoding/json"
	"net/http"

	"waypost/a2a/wire"
	"waypost/federation"
	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/relay"
)

const (
	defaultLease = 60  // seconds
	maxWait      = 300 // seconds
)

func (r routes) mountInbox(f *rest.Family) {
	rest.Handle(f, rest.Op{
		Route: "POST /api/agents/{agentId}/inbox/pull", Summary: "Lease the oldest message", Also: []int{http.StatusNoContent}, Failure: "PULL_FAILED",
	}, r.pull)
	rest.Handle(f, rest.Op{
		Route: "POST /api/agents/{agentId}/messages/{messageId}/ack", Summary: "Acknowledge a leased message", Failure: "ACK_FAILED", Unmetered: true,
	}, r.ack)
	rest.Handle(f, rest.Op{
		Route: "POST /api/agents/{agentId}/messages/{messageId}/nack", Summary: "Give a message back, or extend its lease", Failure: "NACK_FAILED", Unmetered: true,
	}, r.nack)
	rest.Handle(f, rest.Op{Route: "GET /api/messages/{messageId}/status", Summary: "See where a message is"}, r.status)
}

type pullRequest struct {
	Visibility float64 `json:"visibility_timeout,omitzero" exclusiveMinimum:"0" maximum:"43200" default:"60" doc:"The lease, in seconds."`
	Timeout    float64 `json:"timeout,omitzero" minimum:"0" doc:"Seconds to wait for a message; at most 300 count."`
}

type pullInput struct {
	agentPath
	Timeout float64 `query:"timeout" minimum:"0"`
	Body    pullRequest
}

type pulled struct {
	MessageID      string     `json:"message_id"`
	ConversationID string     `json:"conversation_id"`
	Envelope       *Envelope  `json:"envelope"`
	LeaseUntil     store.Time `json:"lease_until"`
	Attempts       int        `json:"attempts"`
	From           string     `json:"from" doc:"The sender as this node has verified it."`
	Notice         bool       `json:"notice,omitzero" doc:"This node wrote it, to report a failed message."`
}

func (r routes) pull(c *rest.Call, in *pullInput) (*pulled, error) {
	owner, err := r.Registry.ActAs(c, c.By, in.Agent)
	if err != nil {
		return nil, err
	}
	ctx, done := c.Waiting()
	defer done()
	letters, err := r.Relay.Inboxes.Pull(ctx, owner, relay.Pull{
		Lease: rest.Seconds(cmp.Or(in.Body.Visibility, defaultLease)), Wait: rest.Seconds(min(cmp.Or(in.Body.Timeout, in.Timeout), maxWait)),
	})
	if len(letters) == 0 {
		return nil, err
	}
	l := letters[0]
	e, err := r.envelopeOf(c, l)
	return &pulled{
		MessageID: l.ID, ConversationID: l.ConversationID, Envelope: e, LeaseUntil: l.LeaseUntil, Attempts: l.Attempts,
		From: idFor(l.From, l.To), Notice: l.Notice,
	}, err
}

// idFor names an agent as reader would.
func idFor(agent, reader *federation.Agent) string {
	if !reader.Local() {
		return agent.String()
	}
	return idOf(agent, reader.OrgID)
}

func (r routes) envelopeOf(c *rest.Call, l *relay.Letter) (*Envelope, error) {
	content := l.Content()
	e := &Envelope{
		Version: "1.0", ID: l.ID, Type: l.Type, From: "agent://" + idFor(l.From, l.To), To: "agent://" + idFor(l.To, l.To),
		Subject: cmp.Or(content.Subject, l.Type), CorrelationID: cmp.Or(content.CorrelationID, l.InReplyTo),
		Headers: content.Headers, Body: bodyOf(l, content), Timestamp: l.CreatedAt.String(),
	}
	if l.ExpiresAt > 0 {
		e.TTL = l.ExpiresAt.Sub(l.CreatedAt).Seconds()
	}
	seal := content.Seal
	if seal == nil {
		return e, nil
	}
	e.Timestamp, e.CorrelationID = seal.Timestamp, content.CorrelationID
	e.Signature = &signature{Algorithm: "ed25519", KeyID: seal.KeyID, Value: seal.Signature}
	truthful, err := r.reads(c, seal.From, l)
	if to, _ := federation.ParseAddress(seal.To); truthful && to.Denotes(l.To) {
		e.From, e.To = seal.From, seal.To
	} else {
		e.Signature.SignedFrom, e.Signature.SignedTo = seal.From, seal.To
	}
	return e, err
}

// reads reports whether the name that a sender signed with can be shown as it is.
// Another organisation's "alice" must not pass for the recipient's own.
func (r routes) reads(c *rest.Call, signed string, l *relay.Letter) (bool, error) {
	name, _ := federation.ParseAddress(signed)
	if !name.Bare() || (l.From.Local() && l.From.OrgID == l.To.OrgID) {
		return name.Denotes(l.From), nil
	}
	other, err := r.Registry.Find(c, name, l.To.OrgID)
	if fault.Is(err, fault.NotFound) {
		return name.Denotes(l.From), nil
	}
	return err == nil && other.ID == l.From.ID, err
}

// bodyOf gives an object where the message came through an API that has none.
func bodyOf(l *relay.Letter, content *relay.Content) json.RawMessage {
	switch {
	case content.Encrypted != "":
		return codec.Must(map[string]string{"encrypted_payload": content.Encrypted, "encryption_version": content.Encryption})
	case l.Type == relay.TypeA2A:
		parts := wire.Parts(content.Payload)
		return codec.Must(map[string]any{"parts": parts, "text": wire.Text(parts)})
	}
	return content.Payload
}

type done struct {
	OK bool `json:"ok"`
}

func (r routes) ack(c *rest.Call, in *messagePath) (*done, error) {
	owner, err := r.Registry.ActAs(c, c.By, in.Agent)
	if err != nil {
		return nil, err
	}
	return &done{OK: true}, r.Relay.Inboxes.Ack(c, owner, in.Message, true)
}

type nackRequest struct {
	ExtendSec float64 `json:"extend_sec,omitzero" minimum:"0" maximum:"43200"`
	Extend    float64 `json:"extend,omitzero" minimum:"0" maximum:"43200" doc:"The same as extend_sec."`
	Requeue   bool    `json:"requeue,omitzero"`
}

type nackInput struct {
	messagePath
	Body nackRequest
}

type nacked struct {
	OK         bool   `json:"ok"`
	Status     string `json:"status" enum:"queued,leased"`
	LeaseUntil *int64 `json:"lease_until"`
}

func (r routes) nack(c *rest.Call, in *nackInput) (*nacked, error) {
	owner, err := r.Registry.ActAs(c, c.By, in.Agent)
	if err != nil {
		return nil, err
	}
	var change relay.Nack
	out := &nacked{OK: true, Status: "queued"}
	if extend := rest.Seconds(cmp.Or(in.Body.ExtendSec, in.Body.Extend)); extend > 0 && !in.Body.Requeue {
		change.Extend, out.Status = extend, "leased"
	}
	until, _, err := r.Relay.Inboxes.Nack(c, owner, in.Message, change)
	out.LeaseUntil = rest.OrNull(int64(until))
	return out, err
}

type messageStatus struct {
	ID         string         `json:"id"`
	From       string         `json:"from"`
	To         string         `json:"to"`
	Status     string         `json:"status" enum:"queued,leased,acked,expired,awaiting_approval,delivered,failed"`
	CreatedAt  store.Time     `json:"created_at"`
	UpdatedAt  store.Time     `json:"updated_at"`
	Attempts   int            `json:"attempts"`
	LeaseUntil *int64         `json:"lease_until"`
	AckedAt    *int64         `json:"acked_at"`
	Delivery   relay.Delivery `json:"delivery"`
}

func statusOf(m *relay.Message) string {
	switch {
	case m.Leased():
		return "leased"
	case m.State == relay.Waiting:
		return "queued"
	case m.State == relay.Relayed:
		return "delivered"
	}
	return string(m.State)
}

type statusInput struct {
	Message string `path:"messageId"`
}

func (r routes) status(c *rest.Call, in *statusInput) (*messageStatus, error) {
	l, err := r.Relay.Archive.Letter(c, c.By, in.Message)
	if err != nil {
		return nil, err
	}
	out := &messageStatus{
		ID: l.ID, From: idFor(l.From, l.To), To: idFor(l.To, l.From), Status: statusOf(l.Message),
		CreatedAt: l.CreatedAt, UpdatedAt: l.UpdatedAt, Attempts: l.Attempts,
	}
	if l.Leased() {
		out.LeaseUntil = new(int64(l.LeaseUntil))
	}
	if l.State == relay.Acked {
		out.AckedAt = new(int64(l.UpdatedAt))
	}
	out.Delivery, err = r.Relay.Archive.Trace(c, l)
	return out, err
}
