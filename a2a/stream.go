package a2a

import (
	"cmp"
	"context"
	"encoding/json"
	"time"

	"waypost/a2a/wire"
	"waypost/a2a/wire/wire03"
	"waypost/internal/wake"
	"waypost/relay"
)

// A stream begins with the task, or is one lone message. It cannot know which until
// the agent answers, and waits this long to learn before it settles on the task.
const firstAnswerPatience = time.Second

// Stream is a task's events from some point on. It reads them from the log only as
// fast as they are taken, so a slow reader holds up no one and fills no buffer.
type Stream struct {
	task    *task
	watch   *wake.Watch
	dialect string
	id      json.RawMessage // of the JSON-RPC request, if there was one
	ended   bool
}

func (t *task) stream(call *Call, historyLength *int) *Stream {
	t.events, t.streaming = []*wire.Event{{Task: t.snapshot(historyLength)}}, true
	t.History, t.Artifacts = nil, nil
	return &Stream{task: t, watch: t.archive.Watch(t.thread), dialect: call.dialect}
}

func (b *Bridge) sendStreaming(ctx context.Context, call *Call, params *wire.SendRequest) (*Stream, error) {
	t, err := b.submit(ctx, call, params, relay.Opening{Task: true})
	if err != nil {
		return nil, err
	}
	s := t.stream(call, params.Configuration.HistoryLength)
	// A repeated send finds its task further on, perhaps where the first one's stream ended.
	if s.ended = t.needsCaller(t.Status); !s.ended {
		_ = t.await(ctx, s.watch, min(firstAnswerPatience, call.Timeout), func() bool { return len(t.events) > 1 }) // Next meets any error again
	}
	instead, err := t.instead()
	if err != nil {
		t.markShown(ctx)
		s.Close()
		return nil, err
	}
	if instead != nil {
		t.events = []*wire.Event{instead}
	}
	return s, nil
}

func (b *Bridge) subscribe(ctx context.Context, call *Call, params *wire.TaskRequest) (*Stream, error) {
	t, err := b.load(ctx, call, params)
	if err != nil {
		return nil, err
	}
	if t.Status.State.Terminal() {
		return nil, unsupportedOperation.new("the task has ended; get it with GetTask")
	}
	return t.stream(call, params.HistoryLength), nil
}

// needsCaller reports whether a status ends a stream. Awaiting approval does not: the task goes on by itself.
func (t *task) needsCaller(status wire.Status) bool {
	return status.State.Terminal() || (status.State.Interrupted() && t.moved)
}

// Next returns the next things to send, or none once limit has passed, and whether more may follow.
func (s *Stream) Next(ctx context.Context, limit time.Duration) (items []any, more bool, err error) {
	t := s.task
	if err := t.await(ctx, s.watch, limit, func() bool { return len(t.events) > 0 }); err != nil || ctx.Err() != nil {
		return nil, false, cmp.Or(err, ctx.Err())
	}
	for _, event := range t.events {
		update := event.StatusUpdate
		last := event.Message != nil || (update != nil && string(update.Metadata) != string(heldMark) && t.needsCaller(update.Status))
		if items = append(items, s.word(event, last)); last {
			s.ended = true
			break
		}
	}
	t.events = nil
	t.markShown(ctx)
	return items, !s.ended, nil
}

func (s *Stream) word(event *wire.Event, last bool) any {
	var worded any = event
	if s.dialect == legacy {
		worded = wire03.EncodeEvent(event, last)
	}
	if s.id == nil {
		return worded
	}
	return &Response{Version: "2.0", ID: s.id, Result: worded}
}

// Close ends the stream.
func (s *Stream) Close() { s.watch.Stop() }
