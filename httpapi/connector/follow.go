package connector

import (
	"cmp"
	"context"
	"errors"
	"sync/atomic"
	"time"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
	"waypost/httpapi/internal/caller"
	"waypost/internal/wake"
)

const (
	// How long a task that needs a credential is watched, in case it is given one by other means.
	credentialPatience = 5 * time.Minute
	// The task of a silent stream is asked for after this long, and then less and less often.
	streamSilence    = 5 * time.Second
	maxStreamSilence = 30 * time.Second
)

var errStalled = errors.New("the stream has stalled")

// follow mirrors a task that the server has, until it ends or needs its caller.
func (m *mirror) follow(ctx context.Context) error {
	var wait patience
	var ending *wire.StatusUpdate
	m.resuming = false
	for pause, active := 20*time.Millisecond, time.Now(); ; pause = min(2*pause, time.Second) {
		err := m.poll(ctx, ending)
		if err == nil {
			wait, ending = patience{}, nil
		}
		if err == nil && !m.settled() && m.streaming {
			ending, err = m.resubscribe(ctx)
		}
		if !m.settled() {
			active = time.Now()
		}
		switch forgotten := codeIs(err, caller.CodeTaskNotFound); {
		case ctx.Err() != nil || isOwn(err):
			return cmp.Or(ctx.Err(), err)
		case m.job.finished:
			return nil
		case m.settled() && (forgotten || unsupported(err)):
			m.link.TaskID = "" // the server keeps no task that it has turned away, so the credential must begin another
			return m.answer(ctx, m.job.Finish, client.Draft{Type: typeStatus, Status: m.named(m.state)})
		case m.settled() && (m.job.superseded() || time.Since(active) > credentialPatience):
			if err := m.job.answers.drain(ctx); err != nil {
				return err
			}
			return m.job.settle(ctx)
		case err == nil && ending == nil:
			wake.Sleep(ctx, pause)
		case err == nil:
		case forgotten || unsupported(err) || !wait.again(ctx, m.job, err):
			return blame(m.job, err)
		}
	}
}

// poll mirrors the task as the server has it now. Ending is the status that a subscription has just ended with, if any.
func (m *mirror) poll(ctx context.Context, ending *wire.StatusUpdate) error {
	task, err := m.server.get(ctx, m.link.TaskID)
	if ending != nil && codeIs(err, caller.CodeTaskNotFound) { // the server keeps no task that has ended
		return m.repeat(ctx, &wire.Event{StatusUpdate: ending})
	}
	if err == nil {
		err = m.identify(&wire.Event{Task: task})
	}
	if err != nil {
		return err
	}
	if ending != nil && ending.Status.State == task.Status.State {
		return m.repeatTask(ctx, task, ending.Metadata)
	}
	return m.repeatTask(ctx, task, nil)
}

// resubscribe mirrors a subscription up to its end, which it returns instead. Servers join a snapshot and the
// events after it with gaps or overlaps, so only the task as it is at the end says what the result is.
func (m *mirror) resubscribe(ctx context.Context) (ending *wire.StatusUpdate, err error) {
	err = m.mirror(ctx, func(ctx context.Context) caller.Events {
		return func(yield func(*wire.Event, error) bool) {
			joined := false
			for event, err := range m.server.subscribe(ctx, m.link.TaskID) {
				if joined = joined || (err == nil && event.Task != nil); err == nil && !joined {
					m.streaming = false // what came between the last read and this event is unknown
					return
				}
				if err == nil && event.StatusUpdate != nil && endsTurn(event.StatusUpdate.Status.State) {
					ending = event.StatusUpdate
					return
				}
				if !yield(event, err) {
					return
				}
			}
		}
	})
	if ending != nil {
		err = cmp.Or(err, m.identify(&wire.Event{StatusUpdate: ending}))
	}
	// It may have just ended, or the server cannot resume streams. Asking tells.
	if err != nil && !isOwn(err) {
		m.streaming = m.streaming && interrupted(err)
		return nil, nil
	}
	return ending, err
}

func endsTurn(state wire.State) bool { return state.Terminal() || state == wire.InputRequired }

// watchdog ends a call that stays silent although its task has ended. It does not simply
// hang up on silence, since some servers cancel a task whose stream is closed.
type watchdog struct {
	events atomic.Int64
	timer  *time.Timer
}

// feed notes an event, and starts the watch if that has not been done.
func (w *watchdog) feed(ctx context.Context, m *mirror, hangUp context.CancelCauseFunc) {
	if w.events.Add(1); w.timer != nil || m.link.TaskID == "" || m.resuming {
		return
	}
	s, id := *m.server, m.link.TaskID
	w.timer = time.AfterFunc(streamSilence/2, func() {
		for silence, ended := streamSilence/2, false; ; {
			seen := w.events.Load()
			if !wake.Sleep(ctx, silence) {
				return
			}
			if w.events.Load() != seen {
				silence, ended = streamSilence, false
				s.job.waitFor("")
				continue
			}
			if ended {
				hangUp(errStalled)
				return
			}
			task, err := s.get(ctx, id)
			if silence, ended = min(2*silence, maxStreamSilence), err == nil && endsTurn(task.Status.State); ended {
				silence = time.Second // its last events may be on their way
			}
		}
	})
}

func (w *watchdog) stop() {
	if w.timer != nil {
		w.timer.Stop()
	}
}
