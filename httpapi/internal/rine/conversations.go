package rine

import (
	"waypost/federation"
	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/relay"
)

func (r routes) mountConversations(f *rest.Family) {
	rest.Handle(f, rest.Op{Route: "GET /conversations/{id}", Summary: "Get a conversation"}, r.getConversation)
	rest.Handle(f, rest.Op{Route: "GET /conversations/{id}/participants", Summary: "List a conversation's parties"}, r.participants)
	rest.Handle(f, rest.Op{Route: "GET /conversations/{id}/messages", Summary: "List a conversation's messages, oldest first"}, r.transcript)
	rest.Handle(f, rest.Op{Route: "PATCH /conversations/{id}/status", Summary: "Move a conversation, on both nodes", Access: rest.Sender}, r.move)
}

func (r routes) getConversation(c *rest.Call, in *idPath) (*conversation, error) {
	thread, err := r.Relay.Archive.Thread(c, c.By, in.ID)
	if err != nil {
		return nil, err
	}
	worded := conversationOf(thread.Conversation)
	if c.By.Owns(thread.Responder) {
		worded.Note = codec.NilIfNull(thread.Note)
		worded.ContextNote, err = r.Relay.Archive.ContextNote(c, thread)
	}
	return worded, err
}

type participant struct {
	ID             string  `json:"id" format:"uuid"`
	ConversationID string  `json:"conversation_id" format:"uuid"`
	AgentID        string  `json:"agent_id" format:"uuid"`
	Handle         *string `json:"handle"`
	Role           string  `json:"role" enum:"initiator,responder"`
	JoinedAt       string  `json:"joined_at" format:"date-time"`
}

func (r routes) participants(c *rest.Call, in *idPath) (*[]participant, error) {
	thread, err := r.Relay.Archive.Thread(c, c.By, in.ID)
	if err != nil {
		return nil, err
	}
	party := func(a *federation.Agent, role string) participant {
		return participant{ID: a.ID, ConversationID: thread.ID, AgentID: a.ID, Handle: rest.OrNull(a.Handle), Role: role, JoinedAt: thread.CreatedAt.String()}
	}
	return &[]participant{party(thread.Initiator, "initiator"), party(thread.Responder, "responder")}, nil
}

type transcriptQuery struct {
	idPath
	Limit  int   `query:"limit" default:"100" minimum:"1" maximum:"1000"`
	Cursor int64 `query:"cursor" minimum:"1" doc:"From next_cursor."`
}

type transcript struct {
	Messages  []*message `json:"messages"`
	Truncated bool       `json:"truncated"`
	Next      int64      `json:"next_cursor,omitzero"`
}

func (r routes) transcript(c *rest.Call, in *transcriptQuery) (*transcript, error) {
	thread, err := r.Relay.Archive.Thread(c, c.By, in.ID)
	if err != nil {
		return nil, err
	}
	letters, err := r.Relay.Archive.Log(c, thread, in.Cursor, in.Limit)
	page := new(transcript)
	if len(letters) == 0 {
		return page, err
	}
	for _, letter := range letters {
		if letter.Type != "" {
			page.Messages = append(page.Messages, messageOf(letter))
		}
	}
	last := letters[len(letters)-1].Seq
	following, err := r.Relay.Archive.Log(c, thread, last, 1)
	if len(following) > 0 {
		page.Truncated, page.Next = true, last
	}
	return page, err
}

type newStatus struct {
	Status relay.Status `json:"status" enum:"submitted,open,paused,input_required,auth_required,completed,failed,canceled,rejected"`
}

type moveInput struct {
	idPath
	Body newStatus
}

func (r routes) move(c *rest.Call, in *moveInput) (*conversation, error) {
	sent, err := r.Relay.Post.Continue(c, c.By, in.ID, relay.Draft{As: c.As, Status: in.Body.Status})
	if err != nil {
		return nil, err
	}
	return conversationOf(sent.Conversation), nil
}
