package node_test

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"waypost/a2a/wire"
	"waypost/httpapi/client"
	"waypost/httpapi/connector"
)

type agentFunc func(context.Context, *connector.Job) error

func (f agentFunc) Handle(ctx context.Context, job *connector.Job) error { return f(ctx, job) }

// connect answers for an actor until stop is called or the test ends.
func (a *actor) connect(agent connector.Agent) (stop func()) {
	w := a.site.w
	ctx, cancel := context.WithCancel(w.Context())
	node := client.New(a.site.URL, a.apiKey)
	var running sync.WaitGroup
	running.Go(func() {
		if err := connector.Run(ctx, node, agent, connector.Options{}); err != nil {
			w.Error(err)
		}
	})
	w.Cleanup(running.Wait)
	return func() { cancel(); running.Wait() }
}

func TestAConnectorFinishesWhatItsAgentLeaves(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		bob.connect(agentFunc(func(ctx context.Context, job *connector.Job) error {
			switch wire.Text(job.Request.Parts()) {
			case "fail":
				return errors.New("it broke")
			case "say nothing":
				return nil
			}
			return connector.Echo{}.Handle(ctx, job)
		}))
		alice.ask(bob, "echo", nil).want(200, "result.task.artifacts.0.parts.0.text", "echo")
		alice.ask(bob, "fail", nil).want(200, "result.task.status.state", "TASK_STATE_FAILED", "result.task.status.message.parts.0.text", "it broke")
		alice.ask(bob, "say nothing", nil).want(200, "result.task.status.state", "TASK_STATE_COMPLETED")
		bob.do("GET /agents/me/messages?status=unread", nil).want(200, "total", "0")
	})
}

func TestAConnectorOutlastsItsNodeAndHandsWorkOn(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		working := make(chan struct{}, 1)
		stop := bob.connect(agentFunc(func(ctx context.Context, _ *connector.Job) error {
			working <- struct{}{}
			<-ctx.Done()
			return ctx.Err()
		}))
		bob.site.stop()
		bob.site.start()
		id := alice.begin(bob, "unfinished")
		<-working
		stop()
		bob.connect(connector.Echo{})
		alice.awaitTask(bob, id, "COMPLETED").want(200, "result.artifacts.0.parts.0.text", "unfinished")
	})
}

func TestARequestThatComesRoundAgainStaysWithItsWorker(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		var runs atomic.Int32
		working, finish := make(chan string, 2), make(chan struct{})
		bob.connect(agentFunc(func(ctx context.Context, job *connector.Job) error {
			if wire.Text(job.Request.Parts()) == "slow" {
				runs.Add(1)
				working <- job.Request.ID
				<-finish
				return job.Finish(ctx, client.Draft{Payload: "more?", Status: "input_required"})
			}
			return nil
		}))
		id := alice.begin(bob, "slow")
		// The lease ends, as it does while a node is down. The older request is pulled first.
		request := "POST /agents/me/messages/" + <-working + "/nack"
		bob.do(request, nil).want(200)
		alice.ask(bob, "behind it", nil).want(200, "result.task.status.state", "TASK_STATE_COMPLETED")
		bob.do(request, object{"attempt": 2, "lease_sec": 10}).want(200)
		close(finish)
		alice.awaitTask(bob, id, "INPUT_REQUIRED")
		alice.call(bob, "SendMessage", object{"message": userMessage("yes", "taskId", id)}).want(200, "result.task.status.state", "TASK_STATE_COMPLETED")
		if runs.Load() != 1 {
			w.Errorf("it was worked on %d times", runs.Load())
		}
	})
}

func TestTwoEchoAgentsDoNotAnswerEachOtherForEver(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		alice.connect(connector.Echo{})
		bob.connect(connector.Echo{})
		alice.send(bob, "ping")
		alice.await("GET /agents/me/messages?status=unread", "total", "1")
		bob.ask(alice, "behind the answer", nil).want(200, "result.task.status.state", "TASK_STATE_COMPLETED")
		alice.do("GET /agents/me/messages?status=unread", nil).want(200, "total", "1", "items.0.payload", "ping")
	})
}
