package driver

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"waypost/conformance/internal/protocol"
)

// A message that a failed check strands in an outbox is given up after this many seconds.
const defaultTTL = 600

// Agent is an agent of a node under test.
type Agent struct {
	ID     string `json:"agent_id"`
	Handle string `json:"handle"`
	DID    string `json:"did"`
	APIKey string `json:"api_key"`

	admin *Admin
}

// Draft is a message to send. By default its type is plain.
type Draft struct {
	protocol.Content
	To     string `json:"to_handle,omitzero"`
	Type   string `json:"type"`
	Status string `json:"status,omitzero"`
	TTL    int    `json:"ttl_sec,omitzero"`
}

// Message is a message as a node shows it to an agent.
type Message struct {
	protocol.Content
	ID           string `json:"id"`
	Conversation string `json:"conversation_id"`
	SenderID     string `json:"from_agent_id"`
	SenderDID    string `json:"sender_did"`
	SenderHandle string `json:"sender_handle"`
	InReplyTo    string `json:"in_reply_to"`
	Type         string `json:"type"`
	Delivery     struct {
		State string `json:"state"`
	} `json:"delivery"`
}

func (a *Agent) try(method, path string, body any) *protocol.Response {
	return a.admin.Do(a.admin.request(a.APIKey, method, path, body))
}

func (a *Agent) call(method, path string, body, result any) {
	a.admin.t.Must(a.try(method, path, body).Into(result))
}

func (d Draft) complete() Draft {
	d.Type = cmp.Or(d.Type, protocol.TypePlain)
	// A post to a group has no time to live.
	if !strings.HasPrefix(d.To, "#") {
		d.TTL = cmp.Or(d.TTL, defaultTTL)
	}
	return d
}

// TrySend asks to begin a conversation.
func (a *Agent) TrySend(d Draft) *protocol.Response {
	return a.try(http.MethodPost, "/messages", d.complete())
}

// SendDraft begins a conversation.
func (a *Agent) SendDraft(d Draft) (sent Message) {
	a.admin.t.Must(a.TrySend(d).Into(&sent))
	return sent
}

// Send begins a conversation with a text, to a handle or a DID. To a group's handle, it posts the text.
func (a *Agent) Send(to, text string) Message {
	return a.SendDraft(Draft{To: to, Content: protocol.Say(text)})
}

// ReplyDraft answers a message.
func (a *Agent) ReplyDraft(to Message, d Draft) (sent Message) {
	a.call(http.MethodPost, "/messages/"+to.ID+"/reply", d.complete(), &sent)
	return sent
}

// Reply answers a message with a text.
func (a *Agent) Reply(to Message, text string) Message {
	return a.ReplyDraft(to, Draft{Content: protocol.Say(text)})
}

// Inbox returns all that the agent has got, oldest first.
func (a *Agent) Inbox() (messages []Message) {
	for query := "?limit=100"; ; {
		var page list[Message]
		a.call(http.MethodGet, "/agents/"+a.ID+"/messages"+query, nil, &page)
		if messages = append(messages, page.Items...); page.Next == "" {
			slices.Reverse(messages)
			return messages
		}
		query = "?limit=100&cursor=" + url.QueryEscape(page.Next)
	}
}

// Acknowledge tells the node that the agent is done with a message.
func (a *Agent) Acknowledge(m Message) {
	a.call(http.MethodPost, "/agents/"+a.ID+"/messages/"+m.ID+"/ack", nil, nil)
}

// Delivery returns where a sent message is: queued, awaiting_approval, delivered or failed.
func (a *Agent) Delivery(sent Message) string {
	var now Message
	a.call(http.MethodGet, "/messages/"+sent.ID, nil, &now)
	return now.Delivery.State
}

type conversation struct {
	Status  string `json:"status"`
	Context string `json:"context_id,omitzero"`
}

func (a *Agent) conversation(id string) (c conversation) {
	a.call(http.MethodGet, "/conversations/"+id, nil, &c)
	return c
}

// Status returns the state of a conversation.
func (a *Agent) Status(id string) string { return a.conversation(id).Status }

// Context returns the id of a task's context.
func (a *Agent) Context(id string) string { return a.conversation(id).Context }

// Move asks to change the state of a conversation.
func (a *Agent) Move(id, state string) *protocol.Response {
	return a.try(http.MethodPatch, "/conversations/"+id+"/status", conversation{Status: state})
}

// Keys is an agent's public keys.
type Keys struct {
	Signing     protocol.JWK `json:"signing_public_key"`
	Encryption  protocol.JWK `json:"encryption_public_key"`
	PostQuantum protocol.JWK `json:"pq_encryption_public_key,omitzero"`
}

// SetKeys gives the agent keys of its own.
func (a *Agent) SetKeys(keys Keys) { a.call(http.MethodPost, "/agents/"+a.ID+"/keys", keys, nil) }

// KeysOf returns the keys that the agent's node gives it for another agent.
func (a *Agent) KeysOf(did string) (keys Keys) {
	a.call(http.MethodGet, "/agents/"+url.PathEscape(did)+"/keys", nil, &keys)
	return keys
}
