package node_test

import (
	"sync"
	"testing"

	"github.com/google/uuid"
)

func rpc(method string, params any) object {
	return object{"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
}

func (a *actor) call(agent *actor, method string, params any, headers ...string) *reply {
	a.site.w.Helper()
	return a.do("POST /a2a/"+agent.handle, rpc(method, params), append([]string{"A2A-Version", "1.0"}, headers...)...)
}

// userMessage returns a message with pairs of fields added.
func userMessage(text string, fields ...any) object {
	m := object{"messageId": uuid.NewString(), "role": "ROLE_USER", "parts": []object{{"text": text}}}
	for i := 0; i < len(fields); i += 2 {
		m[fields[i].(string)] = fields[i+1]
	}
	return m
}

func (a *actor) ask(agent *actor, text string, configuration object, headers ...string) *reply {
	a.site.w.Helper()
	return a.call(agent, "SendMessage", object{"message": userMessage(text), "configuration": configuration}, headers...).want(200, "error", "")
}

// begin starts a task and returns its id.
func (a *actor) begin(agent *actor, text string) string {
	a.site.w.Helper()
	return a.ask(agent, text, object{"returnImmediately": true}).at("result.task.id")
}

func (a *actor) awaitTask(agent *actor, id, state string) *reply {
	a.site.w.Helper()
	return a.site.w.until("result.status.state", "TASK_STATE_"+state, func() *reply { return a.call(agent, "GetTask", object{"id": id}) })
}

// near runs a test with the agent on the caller's own node, and again on another.
func near(t *testing.T, test func(w *world, alice, bob *actor)) {
	t.Parallel()
	for name, place := range map[string]func(*world) (*actor, *actor){"local": (*world).neighbours, "remote": (*world).pair} {
		t.Run(name, func(t *testing.T) {
			each(t, func(w *world) {
				alice, bob := place(w)
				test(w, alice, bob)
			})
		})
	}
}

func TestAPlainReplyThroughAnyFamilyCompletesATask(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		var answering sync.WaitGroup
		defer answering.Wait()
		answering.Go(func() {
			request := bob.take().want(200, "type", "rine.v1.a2a_message", "payload", `[{"text":"first"}]`)
			bob.answer(request.at("id"), object{"payload": object{"text": "natively"}}).want(201)
			pulled := bob.do("POST /api/agents/bob/inbox/pull", object{"timeout": 50}).want(200, "envelope.body.text", "second")
			bob.do("POST /api/agents/bob/messages/"+pulled.at("message_id")+"/reply", object{"version": "1.0", "subject": "re", "body": object{"sum": 3}})
		})
		alice.ask(bob, "first", nil).want(200, "result.task.status.state", "TASK_STATE_COMPLETED", "result.task.artifacts.0.parts", `[{"text":"natively"}]`,
			"result.task.history.#", "1", "result.task.history.0.role", "ROLE_USER")
		alice.ask(bob, "second", nil).want(200, "result.task.artifacts.0.parts.0.data.sum", "3")
	})
}

func TestATaskFollowsItsConversation(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		id := alice.ask(bob, "slow", nil, "X-A2A-Timeout", "0.05").want(200, "result.task.status.state", "TASK_STATE_SUBMITTED").at("result.task.id")
		request := bob.take().want(200, "conversation_id", id).at("id")
		bob.answer(request, object{"type": "rine.v1.status_update", "payload": "half way"}).want(201)
		alice.awaitTask(bob, id, "WORKING").want(200, "result.status.message.parts.0.text", "half way", "result.artifacts", "")
		bob.answer(request, object{"payload": "log in", "status": "auth_required"}).want(201)
		alice.awaitTask(bob, id, "AUTH_REQUIRED")
		alice.do("GET /conversations/"+id, nil).want(200, "status", "input_required")

		alice.call(bob, "SendMessage", object{"message": userMessage("done", "taskId", id), "configuration": object{"return_immediately": true}}).
			want(200, "result.task.status.state", "TASK_STATE_WORKING")
		bob.answer(bob.take().want(200, "conversation_id", id).at("id"), object{"type": "rine.v1.error", "payload": "broken"}).want(201)
		alice.awaitTask(bob, id, "FAILED").want(200, "result.status.message.parts.0.text", "broken", "result.history.#", "5")
		bob.answer(request, object{"payload": "too late"}).want(409)
	})
}

func TestFirstContactReportsThatApprovalIsAwaited(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.node("alpha").agent("alice"), w.node("beta").agent("bob")
		held := func(caller *actor) string {
			return caller.ask(bob, "hello", nil).want(200, "result.task.status.state", "TASK_STATE_AUTH_REQUIRED",
				"result.task.status.message.parts.0.text", "~awaits an administrator's approval").at("result.task.id")
		}
		first, second := held(alice), held(alice)
		bob.hasMessages(0)
		bob.site.decide("approve", alice)
		for _, id := range []string{first, second} {
			request := bob.take().want(200, "conversation_id", id)
			alice.awaitTask(bob, id, "SUBMITTED").want(200, "result.status.message", "")
			bob.answer(request.at("id"), object{"payload": "hi"}).want(201)
			alice.awaitTask(bob, id, "COMPLETED")
		}
		carol := alice.site.agent("carol")
		unwelcome := held(carol)
		bob.site.decide("reject", carol)
		carol.awaitTask(bob, unwelcome, "REJECTED").want(200, "result.status.message.parts.0.text", "~has rejected")
	})
}

func TestAnIdempotencyKeyMakesASendSafeToRetry(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		retry := func() *reply {
			return alice.ask(bob, "once", object{"returnImmediately": true}, "Idempotency-Key", "k")
		}
		id := retry().at("result.task.id")
		bob.answer(bob.take().at("id"), object{"payload": "done"}).want(201)
		alice.awaitTask(bob, id, "COMPLETED")
		retry().want(200, "result.task.id", id, "result.task.status.state", "TASK_STATE_COMPLETED")
		bob.hasMessages(1)
	})
}

func TestACardPointsAtTheCallersNode(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		for _, path := range []string{"/.well-known/agent-card.json", "/agent.json"} {
			alice.site.nobody().do("GET /a2a/"+bob.handle+path, nil).want(200, "name", bob.handle, "skills.#", "1",
				"supportedInterfaces.0.url", alice.site.URL+"/a2a/"+bob.handle+"/", "securitySchemes.bearer.httpAuthSecurityScheme.scheme", "Bearer")
		}
		alice.site.nobody().do("GET /a2a/no"+bob.handle+"/agent.json", nil).want(404)
		alice.call(&actor{handle: "no" + bob.handle}, "SendMessage", object{"message": userMessage("x")}).want(404, "error.message", "~nobob")
		alice.call(&actor{handle: "b@@"}, "SendMessage", nil).want(400, "error.message", "~is not a handle")
	})
}
