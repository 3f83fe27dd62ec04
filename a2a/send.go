package a2a

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"time"

	"github.com/google/uuid"

	"waypost/a2a/wire"
	"waypost/internal/codec"
	"waypost/relay"
)

// extras is what an A2A message has besides its parts. It travels as the content's "a2a".
type extras struct {
	wire.Message
	RequestMetadata     json.RawMessage `json:"requestMetadata,omitzero"`
	AcceptedOutputModes []string        `json:"acceptedOutputModes,omitzero"`
}

func (b *Bridge) sendMessage(ctx context.Context, call *Call, params *wire.SendRequest) (*wire.Event, error) {
	t, err := b.submit(ctx, call, params)
	if err != nil {
		return nil, err
	}
	if !params.Configuration.ReturnImmediately {
		// The message is on disk. Whatever ends the wait, the caller must learn its task's id.
		_ = t.await(ctx, call.Timeout)
	}
	return &wire.Event{Task: t.snapshot(params.Configuration.HistoryLength)}, nil
}

// submit stores a message, and returns its task as it stands just after.
func (b *Bridge) submit(ctx context.Context, call *Call, params *wire.SendRequest) (*task, error) {
	if err := checkSend(params); err != nil {
		return nil, err
	}
	message, draft := params.Message, draftOf(call, params)
	if message.TaskID != "" {
		return b.resume(ctx, call, message, draft)
	}
	opening := relay.Opening{Task: true, ContextID: cmp.Or(message.ContextID, uuid.Must(uuid.NewV7()).String())}
	sent, err := b.relay.Post.Send(ctx, call.By, call.Agent, opening, draft)
	if err != nil {
		return nil, err
	}
	t := b.newTask(&relay.Thread{Conversation: sent.Conversation, Initiator: sent.From, Responder: sent.To})
	if sent.Repeated {
		return t, t.catchUp(ctx)
	}
	t.apply(&sent.Letter)
	return t, nil
}

func (b *Bridge) resume(ctx context.Context, call *Call, message *wire.Message, draft relay.Draft) (*task, error) {
	t, err := b.find(ctx, call, message.TaskID)
	if err != nil {
		return nil, err
	}
	if message.ContextID != "" && message.ContextID != t.ContextID {
		return nil, invalidParams("message.contextId", "is not that of the task")
	}
	draft.As = t.thread.Initiator.Address()
	if _, err := b.relay.Post.Continue(ctx, call.By, t.ID, draft); err != nil {
		return nil, err
	}
	return t, t.catchUp(context.WithoutCancel(ctx))
}

func checkSend(params *wire.SendRequest) error {
	m := params.Message
	switch {
	case m == nil:
		return invalidParams("message", "is required")
	case m.MessageID == "":
		return invalidParams("message.messageId", "is required")
	case m.Role != wire.RoleUser && m.Role != wire.RoleAgent:
		return invalidParams("message.role", "must be ROLE_USER")
	case len(m.Parts) == 0:
		return invalidParams("message.parts", "must hold at least one part")
	case !codec.ObjectOrAbsent(m.Metadata):
		return invalidParams("message.metadata", "must be an object")
	case !codec.ObjectOrAbsent(params.Metadata):
		return invalidParams("metadata", "must be an object")
	}
	for i, part := range m.Parts {
		if problem := part.Problem(); problem != "" {
			return invalidParams(fmt.Sprintf("message.parts[%d]", i), problem)
		}
	}
	return checkHistoryLength(params.Configuration.HistoryLength)
}

func checkHistoryLength(length *int) error {
	if length != nil && *length < 0 {
		return invalidParams("historyLength", "must not be negative")
	}
	return nil
}

func draftOf(call *Call, params *wire.SendRequest) relay.Draft {
	m := params.Message
	return relay.Draft{As: call.As, IdempotencyKey: call.IdempotencyKey, Type: relay.TypeA2A, Content: relay.Content{
		Payload: codec.Must(m.Parts),
		A2A: codec.Must(extras{
			Message: wire.Message{
				MessageID: m.MessageID, Metadata: codec.NilIfNull(m.Metadata), Extensions: m.Extensions, ReferenceTaskIDs: m.ReferenceTaskIDs,
			},
			RequestMetadata: codec.NilIfNull(params.Metadata), AcceptedOutputModes: params.Configuration.AcceptedOutputModes,
		}),
	}}
}

// await follows a task until it needs its caller or limit has passed.
func (t *task) await(ctx context.Context, limit time.Duration) error {
	watch := t.archive.Watch(t.thread)
	defer watch.Stop()
	deadline := time.Now().Add(limit)
	for {
		if err := t.catchUp(ctx); err != nil {
			return err
		}
		if state := t.Status.State; state.Terminal() || state.Interrupted() || !watch.Wait(ctx, time.Until(deadline)) {
			return nil
		}
	}
}
