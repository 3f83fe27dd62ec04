package admp

import (
	"encoding/json"
	"net/http"

	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/internal/store"
	"waypost/relay"
)

type messageStatus struct {
	ID         string          `json:"id"`
	From       string          `json:"from"`
	To         string          `json:"to"`
	Status     string          `json:"status" enum:"queued,leased,acked,expired,awaiting_approval,delivered,failed"`
	CreatedAt  store.Time      `json:"created_at"`
	UpdatedAt  store.Time      `json:"updated_at"`
	Attempts   int             `json:"attempts"`
	LeaseUntil *int64          `json:"lease_until"`
	AckedAt    *int64          `json:"acked_at"`
	Result     json.RawMessage `json:"result,omitzero" doc:"As its recipient acknowledged it, if that is on this node."`
	Delivery   relay.Delivery  `json:"delivery"`
}

// purged is what is left to say of an ephemeral message.
type purged struct {
	problem
	ID       string         `json:"id"`
	From     string         `json:"from"`
	To       string         `json:"to"`
	Subject  string         `json:"subject"`
	Status   string         `json:"status"`
	PurgedAt store.Time     `json:"purged_at"`
	Reason   string         `json:"purge_reason"`
	Body     *struct{}      `json:"body"`
	Delivery relay.Delivery `json:"delivery"`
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
	l, err := r.Relay.Archive.Progress(c, c.By, in.Message)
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
		out.AckedAt, out.Result = new(int64(l.UpdatedAt)), codec.NilIfNull([]byte(l.Detail))
	}
	if out.Delivery, err = r.Relay.Archive.Trace(c, l); err == nil && l.Purged() {
		const name = "MESSAGE_EXPIRED"
		c.Send(http.StatusGone, purged{
			problem: problem{Error: name, Code: name, Message: "the message was ephemeral, and its body has been purged"},
			ID:      out.ID, From: out.From, To: out.To, Subject: l.Content().Subject, Status: "purged", PurgedAt: l.UpdatedAt, Reason: out.Status, Delivery: out.Delivery,
		})
	}
	return out, err
}
