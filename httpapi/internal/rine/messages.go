package rine

import (
	"encoding/json"
	"net/http"
	"strings"

	"waypost/federation"
	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/relay"
)

func (r routes) mountMessages(f *rest.Family) {
	sending := rest.Op{Access: rest.Sender, Status: http.StatusCreated, Also: []int{http.StatusOK}}
	sending.Route, sending.Summary = "POST /messages", "Begin a conversation with a local or remote agent"
	rest.Handle(f, sending, r.send)
	sending.Route, sending.Summary = "POST /messages/{id}/reply", "Answer a message"
	sending.Also = []int{http.StatusOK, http.StatusNoContent}
	rest.Handle(f, sending, r.reply)
	rest.Handle(f, rest.Op{Route: "GET /messages/{id}", Summary: "Get a message, and where it is"}, r.getMessage)
}

type opener struct {
	ToAgentID  string `json:"to_agent_id,omitzero" doc:"Give this or to_handle."`
	ToHandle   string `json:"to_handle,omitzero"`
	FromHandle string `json:"from_handle,omitzero" doc:"Overrides X-Rine-Agent."`
	NewMessage
	ParentID             string          `json:"parent_conversation_id,omitzero"`
	ConversationMetadata json.RawMessage `json:"conversation_metadata,omitzero"`
}

type sendInput struct {
	sendHeaders
	Body opener
}

func (r routes) send(c *rest.Call, in *sendInput) (*message, error) {
	body := &in.Body
	if (body.ToAgentID == "") == (body.ToHandle == "") {
		return nil, invalidField("to_handle", "give exactly one of to_agent_id and to_handle")
	}
	to, err := federation.ParseAddress(body.ToAgentID + body.ToHandle)
	if err != nil {
		return nil, err
	}
	draft, err := body.draft(c, in.sendHeaders)
	if err == nil && body.FromHandle != "" {
		draft.As, err = federation.ParseAddress(body.FromHandle)
	}
	if err != nil {
		return nil, err
	}
	opening := relay.Opening{ParentID: strings.ToLower(body.ParentID), Metadata: codec.NilIfNull(body.ConversationMetadata)}
	sent, err := r.Relay.Post.Send(c, c.By, to, opening, draft)
	return sentOf(c, sent, err)
}

type answer struct {
	NewMessage
	Status string `json:"status,omitzero" doc:"The status to move the conversation to: one of the eight, or auth_required."`
	Ack    bool   `json:"ack,omitzero" doc:"Also acknowledge the message that is answered."`

	Artifact *relay.Artifact `json:"artifact,omitzero" doc:"The payload is a piece of this result, and the task goes on."`
	A2A      json.RawMessage `json:"a2a,omitzero" doc:"The A2A message's fields other than its parts."`
	Note     json.RawMessage `json:"note,omitzero" doc:"Replaces the responder's private note on the conversation; up to 4 KiB."`
}

type replyInput struct {
	idPath
	sendHeaders
	Prefer string `header:"Prefer" doc:"With return=minimal (RFC 7240), a success is 204 without a body."`
	Body   answer
}

func (r routes) reply(c *rest.Call, in *replyInput) (*message, error) {
	draft, err := in.Body.draft(c, in.sendHeaders)
	if err != nil {
		return nil, err
	}
	if draft.Status, err = relay.ParseStatus(in.Body.Status); err != nil {
		return nil, err
	}
	draft.Ack, draft.Note = in.Body.Ack, codec.NilIfNull(in.Body.Note)
	draft.Content.Artifact, draft.Content.A2A = in.Body.Artifact, codec.NilIfNull(in.Body.A2A)
	sent, err := r.Relay.Post.Reply(c, c.By, in.ID, draft)
	if in.Prefer == minimal {
		return nil, err
	}
	return sentOf(c, sent, err)
}

func sentOf(c *rest.Call, sent *relay.Sent, err error) (*message, error) {
	if err != nil {
		return nil, err
	}
	if sent.Repeated {
		c.Status = http.StatusOK
	}
	return messageOf(&sent.Letter), nil
}

type messageInput struct {
	idPath
	Peek bool `header:"X-Rine-Peek" doc:"Do not mark it as delivered."`
}

func (r routes) getMessage(c *rest.Call, in *messageInput) (*message, error) {
	letter, err := r.Relay.Archive.Letter(c, c.By, in.ID)
	if err != nil {
		return nil, err
	}
	if !in.Peek && c.By.Owns(letter.To) && (c.As.IsZero() || c.As.Denotes(letter.To)) {
		if err := r.Relay.Inboxes.MarkSeen(c, letter.To, letter); err != nil {
			return nil, err
		}
	}
	worded := messageOf(letter)
	worded.Delivery, err = r.Relay.Archive.Trace(c, letter)
	return worded, err
}
