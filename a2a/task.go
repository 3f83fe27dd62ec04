package a2a

import (
	"cmp"
	"context"
	"encoding/base64"
	"encoding/json"
	"unicode/utf8"

	"waypost/a2a/wire"
	"waypost/internal/codec"
	"waypost/relay"
)

const logPage = 200

var states = map[relay.Status]wire.State{
	relay.Submitted: wire.Submitted, relay.Open: wire.Working, relay.Paused: wire.Working,
	relay.InputRequired: wire.InputRequired, relay.AuthRequired: wire.AuthRequired,
	relay.Completed: wire.Completed, relay.Failed: wire.Failed, relay.Canceled: wire.Canceled, relay.Rejected: wire.Rejected,
}

// task is a conversation's log, read up to some point, as A2A sees it.
type task struct {
	wire.Task
	archive  *relay.Archive
	thread   *relay.Thread
	position int64 // the Seq of the last entry applied
	moved    bool  // the conversation has left its first state
	held     bool  // the request awaits the other node's approval
}

func (b *Bridge) newTask(thread *relay.Thread) *task {
	return &task{archive: b.relay.Archive, thread: thread, Task: wire.Task{
		ID: thread.ID, ContextID: thread.ContextID, Status: wire.Status{State: wire.Submitted, Timestamp: thread.CreatedAt.String()},
	}}
}

// find returns a task that the caller gave to the agent that it is calling, not yet read.
func (b *Bridge) find(ctx context.Context, call *Call, id string) (*task, error) {
	if id == "" {
		return nil, invalidParams("id", "is required")
	}
	if err := b.relay.Gate.Enter(ctx, call.By); err != nil {
		return nil, err
	}
	thread, err := b.relay.Archive.Thread(ctx, call.By, id)
	if err != nil {
		return nil, err
	}
	if !thread.Task || !call.By.Owns(thread.Initiator) || !call.Agent.Denotes(thread.Responder) ||
		(!call.As.IsZero() && !call.As.Denotes(thread.Initiator)) {
		return nil, taskNotFound.new("there is no such task")
	}
	return b.newTask(thread), nil
}

func (b *Bridge) getTask(ctx context.Context, call *Call, params *wire.TaskRequest) (*wire.Task, error) {
	if err := checkHistoryLength(params.HistoryLength); err != nil {
		return nil, err
	}
	t, err := b.find(ctx, call, params.ID)
	if err != nil {
		return nil, err
	}
	if err := t.catchUp(ctx); err != nil {
		return nil, err
	}
	return t.snapshot(params.HistoryLength), nil
}

// catchUp applies what the log has gained.
func (t *task) catchUp(ctx context.Context) error {
	for !t.Status.State.Terminal() {
		letters, err := t.archive.Log(ctx, t.thread, t.position, logPage)
		if err != nil {
			return err
		}
		if len(letters) == 0 {
			return t.checkHold(ctx)
		}
		for _, letter := range letters {
			t.apply(letter)
		}
	}
	return nil
}

// checkHold shows whether the request awaits approval. That is a state of the
// first message, not an entry of the log, because the other node never learns of it.
func (t *task) checkHold(ctx context.Context) error {
	if t.moved || !t.thread.Relayed {
		return nil
	}
	first, err := t.archive.Log(ctx, t.thread, 0, 1)
	if err != nil || len(first) == 0 {
		return err
	}
	request := first[0]
	held := request.State == relay.AwaitingApproval
	if held == t.held {
		return nil
	}
	t.held, t.Status, t.Metadata = held, wire.Status{State: wire.Submitted, Timestamp: request.UpdatedAt.String()}, nil
	if held {
		t.Status.State, t.Metadata = wire.AuthRequired, json.RawMessage(`{"waypost.delivery":"awaiting_approval"}`)
		t.Status.Message = &wire.Message{
			MessageID: request.ID + "-held", ContextID: t.ContextID, TaskID: t.ID, Role: wire.RoleAgent,
			Parts: []wire.Part{wire.TextPart(request.Detail + ". The task goes on by itself once approval is given; do not send it again.")},
		}
	}
	return nil
}

// apply adds one entry of the log to the task.
func (t *task) apply(letter *relay.Letter) {
	t.position = letter.Seq
	if t.Status.State.Terminal() || (letter.Notice && !letter.Answer && letter.MovedTo == "") {
		return
	}
	var said *wire.Message
	if letter.Type != "" {
		said = t.message(letter)
	}
	switch {
	case said == nil:
	case said.Role == wire.RoleUser:
		t.History, said = append(t.History, *said), nil
	case letter.MovedTo == relay.Completed && letter.Type != relay.TypeStatusUpdate:
		t.Artifacts, said = append(t.Artifacts, wire.Artifact{ArtifactID: letter.ID, Parts: said.Parts}), nil
	default:
		t.History = append(t.History, *said)
	}
	if letter.MovedTo != "" {
		t.moved, t.held, t.Metadata, t.Status.State = true, false, nil, states[letter.MovedTo]
	}
	if letter.MovedTo != "" || said != nil {
		t.Status.Message, t.Status.Timestamp = said, letter.CreatedAt.String()
	}
}

// message returns an entry as an A2A message.
func (t *task) message(letter *relay.Letter) *wire.Message {
	content := letter.Content()
	var own extras
	if content.A2A != nil && codec.Unmarshal(content.A2A, &own) != nil {
		own = extras{} // another node wrote it; the parts still count
	}
	m := own.Message
	m.MessageID, m.ContextID, m.TaskID, m.Role = cmp.Or(m.MessageID, letter.ID), t.ContextID, t.ID, wire.RoleUser
	if codec.Kind(m.Metadata) != '{' {
		m.Metadata = nil
	}
	if letter.Answer || letter.Notice {
		m.Role = wire.RoleAgent
	}
	m.Parts = partsOf(content)
	if letter.Notice {
		var failure relay.Failure
		_ = codec.Unmarshal(content.Payload, &failure) // this node wrote it
		m.Parts = append([]wire.Part{wire.TextPart("A message could not be delivered: " + failure.Detail)}, m.Parts...)
	}
	return &m
}

func partsOf(content *relay.Content) []wire.Part {
	if content.Encrypted == "" {
		return wire.Parts(content.Payload)
	}
	raw, _ := codec.Base64(content.Encrypted) // what is not base64 has nothing to show
	if content.Encryption == "none" && utf8.Valid(raw) {
		return []wire.Part{wire.TextPart(string(raw))}
	}
	return []wire.Part{{
		Raw: new(base64.StdEncoding.EncodeToString(raw)), MediaType: "application/octet-stream",
		Metadata: codec.Must(map[string]string{"encryption_version": content.Encryption}),
	}}
}

// snapshot returns the task with at most its newest historyLength messages.
func (t *task) snapshot(historyLength *int) *wire.Task {
	shown := t.Task
	if historyLength != nil {
		if shown.History = t.History[max(len(t.History)-*historyLength, 0):]; len(shown.History) == 0 {
			shown.History = nil
		}
	}
	return &shown
}
