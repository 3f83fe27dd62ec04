package connector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
	"waypost/httpapi/internal/caller"
	"waypost/internal/codec"
	"waypost/internal/wake"
)

const (
	// How long a server that can be reached may go on failing before its task is failed.
	// One that cannot be reached is offline, and is waited for.
	upstreamPatience = 30 * time.Second
	// How long a canceled job waits to learn which of the server's tasks it has begun.
	cancelPatience = 10 * time.Second
	// How long a task that needs a credential is watched, in case it is given one by other means.
	credentialPatience = 5 * time.Minute
)

// link is the note that ties a conversation to the server's task.
type link struct {
	TaskID    string `json:"task,omitzero"`
	ContextID string `json:"context,omitzero"`
	Request   string `json:"request,omitzero"` // the last request that the server is known to have
}

func linkOf(note []byte) (l link) {
	_ = codec.Unmarshal(note, &l) // no note, or another connector's, is no link
	return l
}

// Handle implements Agent.
func (u *Upstream) Handle(ctx context.Context, job *Job) (err error) {
	conversation, err := job.Conversation(ctx)
	if err != nil {
		return err
	}
	if job.Request.Unreadable != "" {
		return errUnreadable
	}
	m := &mirror{job: job, task: conversation.Task, link: linkOf(conversation.Note), sent: map[string]*wire.Artifact{}, identified: func(string) {}}
	defer func() {
		// No one will hear what else comes of the server's task.
		if canceled(ctx) || (isOwn(err) && ctx.Err() == nil) {
			ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), cancelPatience)
			defer stop()
			u.cancelTask(ctx, job, m.link.TaskID)
		}
	}()
	m.link.ContextID = cmp.Or(m.link.ContextID, linkOf(conversation.ContextNote).ContextID)
	if m.link.ContextID == "" && conversation.Task {
		m.link.ContextID, m.identified = u.contexts.join(ctx, conversation)
		defer m.identified("")
	}
	if m.link.TaskID == "" || (m.link.Request != job.Request.ID && !job.forwarded) {
		if err := u.forward(ctx, conversation, m); err != nil || job.finished {
			return err
		}
	}
	return u.follow(ctx, m)
}

// request returns a job's request as the server is to see it.
func (u *Upstream) request(ctx context.Context, job *Job, conversation *client.Conversation, to link) (*wire.SendRequest, http.Header) {
	var extras wire.Extras
	_ = codec.Unmarshal(job.Request.A2A, &extras) // a plain message has none
	extras.Metadata = withoutFalseSession(job.Request, extras.Metadata)
	m := extras.Message(wire.RoleUser, job.Request.Parts())
	m.MessageID, m.TaskID, m.ContextID, m.ReferenceTaskIDs = cmp.Or(m.MessageID, job.Request.ID), to.TaskID, to.ContextID, nil
	for _, id := range extras.ReferenceTaskIDs[:min(len(extras.ReferenceTaskIDs), 100)] {
		if other, err := job.connector.conversation(ctx, id); err == nil && other.InitiatorID == conversation.InitiatorID && linkOf(other.Note).TaskID != "" {
			m.ReferenceTaskIDs = append(m.ReferenceTaskIDs, linkOf(other.Note).TaskID)
		}
	}
	header := http.Header{"X-Waypost-From": {cmp.Or(job.Request.From, job.Request.FromDID)}}
	if asked := strings.Join(extras.RequestedExtensions, ","); asked != "" && httpguts.ValidHeaderFieldValue(asked) {
		header.Set("A2A-Extensions", asked)
		header.Set("X-A2A-Extensions", asked)
	}
	return &wire.SendRequest{Message: m, Metadata: extras.RequestMetadata, Configuration: wire.Configuration{AcceptedOutputModes: extras.AcceptedOutputModes}}, header
}

// forward gives the server a request, and mirrors what comes of it for as long as the call lasts.
func (u *Upstream) forward(ctx context.Context, conversation *client.Conversation, m *mirror) error {
	request, header := u.request(ctx, m.job, conversation, m.link)
	m.resuming, m.link.Request = m.link.TaskID != "", ""
	// Without a stream, only a prompt answer gives the task's id in time to cancel it.
	request.Configuration.ReturnImmediately = !u.card.Capabilities.Streaming && !m.resuming
	if m.resuming && !m.job.repeated() {
		if task, err := u.caller.Get(ctx, m.link.TaskID); err == nil && task.Status.State.Interrupted() {
			m.assume(task)
		}
	}
	var wait patience
	for {
		err := m.mirror(ctx, func(ctx context.Context) caller.Events {
			return u.caller.Send(ctx, request, header, u.card.Capabilities.Streaming)
		})
		refusal, refused := errors.AsType[*caller.Error](err)
		switch taken := m.link.Request == m.job.Request.ID; {
		case ctx.Err() != nil || isOwn(err) || m.settled():
			return cmp.Or(ctx.Err(), err)
		case taken && (err == nil || interrupted(err)):
			return nil
		case err == nil:
			return errors.New("the agent ended its answer without saying anything")
		case !taken && (offline(err) || (refused && busy(refusal))) && wait.again(ctx, m.job, err):
		case !taken && refused:
			return u.refuse(ctx, m, refusal)
		default:
			return blame(m.job, err)
		}
	}
}

// refuse passes on the server's refusal of a message. A task that it was meant to continue is as it was.
func (u *Upstream) refuse(ctx context.Context, m *mirror, refusal *caller.Error) error {
	d := client.Draft{Type: typeError, Payload: blame(m.job, refusal).Error(), A2A: &wire.Extras{ErrorCode: refusal.Code}}
	if m.resuming {
		if task, err := u.caller.Get(ctx, m.link.TaskID); err == nil && task.Status.State.Interrupted() {
			d.Type, d.Status = typeStatus, statusOf(task.Status.State)
		}
	}
	return m.job.Finish(ctx, d)
}

// follow mirrors a task that the server has, until it ends or needs its caller.
func (u *Upstream) follow(ctx context.Context, m *mirror) error {
	var wait patience
	streaming, active := u.card.Capabilities.Streaming, time.Now()
	for pause := 20 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		m.resuming = false
		err := m.mirror(ctx, func(ctx context.Context) caller.Events {
			return func(yield func(*wire.Event, error) bool) {
				task, err := u.caller.Get(ctx, m.link.TaskID)
				yield(&wire.Event{Task: task}, err)
			}
		})
		if err == nil && !m.settled() && streaming {
			wait = patience{}
			err = m.mirror(ctx, func(ctx context.Context) caller.Events { return u.caller.Subscribe(ctx, m.link.TaskID) })
			if refusal, refused := errors.AsType[*caller.Error](err); refused {
				// It may have just ended, or the server cannot resume streams. Asking tells.
				streaming, err = refusal.Code != caller.CodeUnsupported && refusal.Code != caller.CodeNoMethod, nil
			}
		}
		if !m.settled() {
			active = time.Now()
		}
		switch {
		case ctx.Err() != nil || isOwn(err):
			return cmp.Or(ctx.Err(), err)
		case m.job.finished:
			return nil
		case m.settled() && (m.job.superseded() || time.Since(active) > credentialPatience):
			return m.job.settle(ctx)
		case err == nil:
			wait = patience{}
			wake.Sleep(ctx, pause)
		case !interrupted(err) || !wait.again(ctx, m.job, err):
			return blame(m.job, err)
		}
	}
}

// interject passes on at once a message for a task that is still being worked on.
// The job before this one is mirroring that task, and will show what comes of it.
func (u *Upstream) interject(ctx context.Context, job *Job) {
	for job.Request.Unreadable == "" {
		select {
		case <-job.previous.done:
			return
		case <-time.After(50 * time.Millisecond):
		}
		conversation, err := job.Conversation(ctx)
		if err != nil || !conversation.Task {
			return
		}
		if to := linkOf(conversation.Note); to.TaskID != "" {
			request, header := u.request(ctx, job, conversation, to)
			request.Configuration.ReturnImmediately = true
			_, err := caller.First(u.caller.Send(ctx, request, header, false))
			job.forwarded = err == nil // otherwise it is sent again when its turn comes
			return
		}
	}
}

// cancel waits for a server that is offline, as a request would.
func (u *Upstream) cancel(ctx context.Context, job *Job) {
	if conversation, err := job.connector.conversation(ctx, job.Request.ConversationID); err == nil && (job.previous == nil || !job.previous.canceledUpstream) {
		u.cancelTask(ctx, job, linkOf(conversation.Note).TaskID)
	}
}

func (u *Upstream) cancelTask(ctx context.Context, job *Job, id string) {
	for wait := (patience{}); id != ""; {
		// A refusal means that the task has ended anyway, or that nothing more can be done.
		if _, err := u.caller.Cancel(ctx, id); !interrupted(err) || !wait.again(ctx, job, err) {
			job.canceledUpstream = err == nil
			return
		}
	}
}

// offline reports whether a call certainly never reached the server.
func offline(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "dial"
}

func busy(e *caller.Error) bool {
	return e.Status == http.StatusTooManyRequests || e.Status == http.StatusBadGateway || e.Status == http.StatusServiceUnavailable
}

// interrupted reports whether a call failed in a way that says nothing about its task.
func interrupted(err error) bool {
	if refusal, ok := errors.AsType[*caller.Error](err); ok {
		return busy(refusal) || refusal.Status == http.StatusGatewayTimeout
	}
	return err != nil && !errors.Is(err, caller.ErrMalformed)
}

// blame words the server's failure for its caller, who may be a stranger. The whole of it goes to the log.
func blame(job *Job, err error) error {
	job.connector.log.Warn("the A2A server failed", "task", job.Request.ConversationID, "error", err)
	refusal, refused := errors.AsType[*caller.Error](err)
	switch {
	case errors.Is(err, caller.ErrMalformed):
		return fmt.Errorf("the agent misbehaved: %w", err)
	case !refused:
		return errors.New("the connection to the agent broke")
	case refusal.Code == caller.CodeTaskNotFound:
		return errors.New("the agent no longer knows this task")
	case refusal.Code == caller.CodeInternal:
		return errors.New("the agent failed with an internal error")
	case refusal.Code < 0:
		return fmt.Errorf("%.1000s", refusal.Message)
	}
	return fmt.Errorf("the agent answered with HTTP status %d", refusal.Status)
}

// patience paces the retries of one run of failures.
type patience struct {
	since time.Time
	pause time.Duration
}

// again waits before another try, and reports whether there should be one.
func (p *patience) again(ctx context.Context, job *Job, err error) bool {
	if p.pause == 0 {
		job.connector.log.Warn("the A2A server is not answering; trying again", "task", job.Request.ConversationID, "error", err)
	}
	if p.pause == 0 || offline(err) {
		p.since = time.Now()
	}
	p.pause = min(max(2*p.pause, 100*time.Millisecond), 2*time.Second)
	wake.Sleep(ctx, p.pause)
	return ctx.Err() == nil && time.Since(p.since) < upstreamPatience
}
