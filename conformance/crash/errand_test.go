//go:build unix

package crash_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/testbed"
	"waypost/conformance/interop/goagent/script"
)

// An errand is one task: what its caller asks, and what the caller has seen of it.
type errand struct {
	turns  []script.Turn
	remark *script.Turn // a follow-up that is sent while the agent answers the last turn
	method string
	calm   bool // it begins after the last fault

	task               *protocol.Task // as last seen
	sent, acknowledged time.Time
	endings            []ending
	forgotten          bool
	problem            error
}

type ending struct {
	*protocol.Task
	at time.Time
}

func newErrand(number int, random *rand.Rand, calm bool) *errand {
	e := &errand{method: "SendStreamingMessage", calm: calm, turns: make([]script.Turn, 1+random.IntN(3))}
	for i := range e.turns {
		e.turns[i] = script.Turn{
			Pieces: 1 + random.IntN(10), Gap: between(random, 0, 100*time.Millisecond), More: i < len(e.turns)-1, Label: fmt.Sprintf("%d%c/", number, 'a'+i),
		}
	}
	switch first := &e.turns[0]; random.IntN(16) {
	case 0: // the agent is still answering when a lease runs out
		if !calm {
			first.Pieces, first.Gap = 28, 500*time.Millisecond
		}
	case 1:
		first.Pieces, first.Gap = 100, 0
	case 2, 3:
		e.method = "SendMessage"
	case 4:
		e.remark = &script.Turn{Label: fmt.Sprint(number, "r/")}
	}
	return e
}

func (e *errand) id() string {
	if e.task == nil {
		return "no id"
	}
	return e.task.ID
}

func is(task *protocol.Task, states ...string) bool {
	for _, state := range states {
		if task != nil && task.Status.State == protocol.TaskState(state) {
			return true
		}
	}
	return false
}

// rest waits a little before another try, and reports whether there is time for one.
func rest(ctx context.Context) bool {
	time.Sleep(200 * time.Millisecond)
	return ctx.Err() == nil
}

// follow does what a careful caller would, until the task ends or its node does not know it.
func (e *errand) follow(ctx context.Context, c testbed.Caller) {
	e.sent = time.Now()
	e.pursue(ctx, c, false)
}

// revisit reads a task that has ended once more, and follows it again if a restore has taken it back.
func (e *errand) revisit(ctx context.Context, c testbed.Caller) {
	if e.problem == nil && !e.forgotten {
		e.pursue(ctx, c, true)
	}
}

func (e *errand) pursue(ctx context.Context, c testbed.Caller, stale bool) {
	for {
		task, err := e.step(ctx, c, stale)
		if task != nil {
			e.task = task
		}
		var refusal *testbed.Refusal
		switch stale = err != nil; {
		case errors.Is(err, testbed.ErrMisspoken):
			e.problem = err
			return
		case errors.As(err, &refusal) && refusal.Code == protocol.TaskNotFound:
			e.forgotten = true
			return
		case is(task, "completed", "failed", "canceled", "rejected"):
			e.endings = append(e.endings, ending{task, time.Now()})
			return
		case is(task, "input_required"):
			if e.problem = e.judgePause(task); e.problem != nil {
				return
			}
		case stale && !rest(ctx):
			e.problem = fmt.Errorf("it is unfinished: %s; %w", testbed.Describe(e.task), err)
			return
		}
	}
}

// step makes the one call that the task's state asks for.
func (e *errand) step(ctx context.Context, c testbed.Caller, stale bool) (*protocol.Task, error) {
	remarked := e.remark == nil
	c.Progress = func(task *protocol.Task) {
		if e.acknowledged.IsZero() {
			e.acknowledged = time.Now()
		}
		if !remarked && len(task.Artifacts) == len(e.turns) && is(task, "working") {
			remarked = true
			aside := c
			aside.Progress = nil
			_, _ = send(ctx, aside, "SendMessage", task.ID, *e.remark) // the task's history shows whether it was taken
		}
	}
	switch {
	case e.task == nil:
		return send(ctx, c, e.method, "", e.turns[0])
	case stale:
		return c.Call(ctx, "GetTask", protocol.Object{"id": e.task.ID})
	case is(e.task, "input_required"):
		return send(ctx, c, e.method, e.task.ID, e.turns[len(e.task.Artifacts)])
	}
	return c.Call(ctx, "SubscribeToTask", protocol.Object{"id": e.task.ID})
}

// send is safe to repeat. It waits for the answer, unless the turn is a remark.
func send(ctx context.Context, c testbed.Caller, method, taskID string, turn script.Turn) (*protocol.Task, error) {
	message := protocol.Ask(turn.String()).In(taskID, "")
	message.ID, c.IdempotencyKey = turn.Label, turn.Label
	return c.Call(ctx, method, protocol.Object{"message": message, "configuration": protocol.Object{"returnImmediately": turn.Pieces == 0}})
}
