package connector

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
	"waypost/httpapi/internal/caller"
	"waypost/internal/codec"
)

// mirror repeats on the node what an upstream server says about one request.
type mirror struct {
	job  *Job
	task bool // the conversation is a task, not a plain exchange of messages
	link link
	// identified is told the server's context once that is known.
	identified func(contextID string)

	noted    link                      // what the node has been told
	sent     map[string]*wire.Artifact // likewise
	status   []byte
	state    wire.State
	resuming bool // the request continues a task, whose old state may be shown once more
}

// ownError is a failure to answer the node, which is not the server's doing.
type ownError struct{ error }

func (e ownError) Unwrap() error { return e.error }

func isOwn(err error) bool {
	_, own := errors.AsType[ownError](err)
	return own
}

// settled reports whether there is nothing more to wait for, once a call has ended.
func (m *mirror) settled() bool { return m.job.finished || m.state.Interrupted() }

// assume notes that the node has a task's artifacts, from earlier turns.
func (m *mirror) assume(task *wire.Task) {
	for _, artifact := range task.Artifacts {
		m.sent[artifact.ArtifactID] = &artifact
	}
}

// mirror passes on the events of one call. If the job is canceled before the server
// has named its task, the call is kept a little longer, so that the task can be canceled too.
func (m *mirror) mirror(ctx context.Context, call func(context.Context) caller.Events) error {
	calling, hangUp := context.WithCancel(context.WithoutCancel(ctx))
	defer hangUp()
	named := make(chan struct{})
	name := sync.OnceFunc(func() { close(named) })
	defer name()
	if m.link.TaskID != "" {
		name()
	}
	defer context.AfterFunc(ctx, func() {
		if canceled(ctx) {
			select {
			case <-named:
			case <-time.After(cancelPatience):
			}
		}
		hangUp()
	})()
	var stale *wire.Task
	for event, err := range call(calling) {
		if err == nil {
			err = m.identify(event)
		}
		if name(); err != nil {
			return err
		}
		// A continued task's stream may begin with the task as it was, still waiting for this very message.
		if task := event.Task; m.resuming && task != nil && task.Status.State.Interrupted() {
			m.resuming, stale = false, task
			m.assume(task)
			continue
		}
		m.resuming, stale = false, nil
		if err := m.repeat(ctx, event); err != nil || m.job.finished {
			return err
		}
	}
	if stale != nil { // nothing followed, so it was the answer after all
		clear(m.sent)
		return m.repeat(ctx, &wire.Event{Task: stale})
	}
	return nil
}

// identify learns the server's ids from an event, and refuses one about another task.
func (m *mirror) identify(e *wire.Event) error {
	var taskID, contextID string
	switch {
	case e.Task != nil:
		taskID, contextID = e.Task.ID, e.Task.ContextID
	case e.StatusUpdate != nil:
		taskID, contextID = e.StatusUpdate.TaskID, e.StatusUpdate.ContextID
	case e.ArtifactUpdate != nil:
		taskID, contextID = e.ArtifactUpdate.TaskID, e.ArtifactUpdate.ContextID
	default:
		contextID = e.Message.ContextID
	}
	if taskID != "" && m.link.TaskID != "" && taskID != m.link.TaskID {
		return fmt.Errorf("%w: it is about another task", caller.ErrMalformed)
	}
	m.link = link{TaskID: cmp.Or(m.link.TaskID, taskID), ContextID: cmp.Or(contextID, m.link.ContextID), Request: m.job.Request.ID}
	m.identified(m.link.ContextID)
	return nil
}

func (m *mirror) repeat(ctx context.Context, e *wire.Event) error {
	switch {
	case e.Task != nil:
		return m.repeatTask(ctx, e.Task)
	case e.StatusUpdate != nil:
		return m.repeatStatus(ctx, e.StatusUpdate.Status, wire.Extras{EventMetadata: e.StatusUpdate.Metadata})
	case e.ArtifactUpdate != nil:
		return m.repeatArtifact(ctx, e.ArtifactUpdate)
	case m.link.TaskID != "":
		return m.repeatStatus(ctx, wire.Status{State: wire.Working, Message: e.Message}, wire.Extras{})
	}
	return m.repeatStatus(ctx, wire.Status{State: wire.Completed, Message: e.Message}, wire.Extras{Direct: true})
}

// repeatTask sends what a snapshot has that the node does not.
func (m *mirror) repeatTask(ctx context.Context, task *wire.Task) error {
	for _, artifact := range task.Artifacts {
		update := &wire.ArtifactUpdate{Artifact: artifact, LastChunk: task.Status.State.Terminal()}
		if sent := m.sent[artifact.ArtifactID]; sent != nil && len(sent.Parts) <= len(artifact.Parts) &&
			bytes.Equal(codec.Must(sent.Parts), codec.Must(artifact.Parts[:len(sent.Parts)])) {
			if update.Append, update.Artifact.Parts = true, artifact.Parts[len(sent.Parts):]; len(update.Artifact.Parts) == 0 {
				continue
			}
		}
		for _, piece := range split(update) {
			if err := m.repeatArtifact(ctx, piece); err != nil {
				return err
			}
		}
	}
	return m.repeatStatus(ctx, task.Status, wire.Extras{TaskMetadata: task.Metadata})
}

// split cuts an update between its parts, because what a server has streamed may be more than one message holds.
func split(whole *wire.ArtifactUpdate) (pieces []*wire.ArtifactUpdate) {
	const enough = 2 << 20
	rest, size, taken := *whole, 0, 0
	for _, part := range whole.Artifact.Parts {
		length := len(codec.Must(part))
		if size += length; size > enough && taken > 0 {
			piece := rest
			piece.Artifact.Parts, piece.LastChunk = rest.Artifact.Parts[:taken], false
			rest.Artifact.Parts, rest.Append = rest.Artifact.Parts[taken:], true
			pieces, size, taken = append(pieces, &piece), length, 0
		}
		taken++
	}
	return append(pieces, &rest)
}

func (m *mirror) repeatArtifact(ctx context.Context, update *wire.ArtifactUpdate) error {
	piece := update.Artifact
	if sent := m.sent[piece.ArtifactID]; sent != nil && update.Append {
		sent.Parts = append(sent.Parts, piece.Parts...)
	} else {
		m.sent[piece.ArtifactID] = &wire.Artifact{Parts: slices.Clone(piece.Parts)}
	}
	if len(piece.Parts) == 0 {
		piece.Parts = []wire.Part{wire.TextPart("")} // a piece must have a part
	}
	d := client.Draft{Type: "rine.v1.task_response", Payload: piece.Parts, Artifact: &client.Artifact{
		ID: piece.ArtifactID, Name: piece.Name, Description: piece.Description, Metadata: piece.Metadata, Extensions: piece.Extensions,
		Append: update.Append, Last: update.LastChunk,
	}}
	if update.Metadata != nil {
		d.A2A = &wire.Extras{EventMetadata: update.Metadata}
	}
	return m.answer(ctx, m.job.Update, d)
}

func (m *mirror) repeatStatus(ctx context.Context, status wire.Status, extras wire.Extras) error {
	if status.State == wire.Submitted {
		status.State = wire.Working // the agent has it, which is more than submitted means here
	}
	status.Timestamp = ""
	seen := codec.Must(status)
	if bytes.Equal(seen, m.status) && extras.EventMetadata == nil {
		return nil
	}
	m.status, m.state = seen, status.State
	d := client.Draft{Type: typeStatus, Status: statusOf(status.State), A2A: &extras}
	if said := status.Message; said != nil && len(said.Parts) > 0 {
		d.Payload, extras.MessageID, extras.Metadata, extras.Extensions = said.Parts, said.MessageID, said.Metadata, said.Extensions
	}
	// After asking for a credential a server may go on by itself, so its stream is read to the end.
	send := m.job.Update
	if status.State.Terminal() || status.State == wire.InputRequired {
		send = m.job.Finish
	}
	if !m.task {
		// A plain conversation has stricter rules of state, and its sender wants only words.
		if d.Status = ""; status.State.Terminal() {
			m.link.TaskID = "" // a further message begins another task in the same context
		} else if d.Payload == nil && m.link == m.noted && status.State == wire.Working {
			return nil
		}
	}
	return m.answer(ctx, send, d)
}

func statusOf(state wire.State) string {
	if state == wire.Working {
		return "open"
	}
	return strings.ReplaceAll(state.Name(), "-", "_")
}

// answer sends an answer together with any change in the link, so that neither is stored without the other.
func (m *mirror) answer(ctx context.Context, send func(context.Context, client.Draft) error, d client.Draft) error {
	if m.link != m.noted {
		d.Note = m.link
	}
	if err := send(ctx, d); err != nil {
		return ownError{fmt.Errorf("the agent's answer could not be passed on: %w", err)}
	}
	m.noted = m.link
	return nil
}
