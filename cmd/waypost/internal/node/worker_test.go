package node_test

import (
	"context"
	"strconv"
	"testing"

	"waypost/cmd/waypost/internal/node"
	"waypost/httpapi/client"
	"waypost/httpapi/connector"
	"waypost/internal/store"
	"waypost/internal/store/storetest"
	"waypost/internal/testenv"
)

// pullAs leases one request for a named worker, waiting for it if one is expected.
func (a *actor) pullAs(worker string, expected int) *reply {
	a.site.w.Helper()
	r := a.do("POST /agents/me/inbox/pull", object{"worker": worker, "requests_only": true, "wait_sec": 50 * expected}).want(200, "items.#", strconv.Itoa(expected))
	r.raw = []byte(r.at("items.0"))
	return r
}

// under returns a piece of an answer to a lease's request, with pairs of fields added.
func under(lease *reply, text string, fields ...any) object {
	answer := piece(text, object{"append": true})
	answer["type"], answer["message_id"], answer["claim"] = "rine.v1.task_response", lease.at("message.id"), lease.at("claim")
	for i := 0; i < len(fields); i += 2 {
		answer[fields[i].(string)] = fields[i+1]
	}
	return answer
}

func (a *actor) answerAll(answers ...object) *reply {
	a.site.w.Helper()
	return a.do("POST /agents/me/answers", object{"items": answers})
}

// followUp sends a further message of a task, without waiting for an answer.
func (a *actor) followUp(agent *actor, taskID, messageID string) {
	a.site.w.Helper()
	message := userMessage(messageID, "taskId", taskID, "messageId", messageID)
	a.call(agent, "SendMessage", object{"message": message, "configuration": object{"returnImmediately": true}}).want(200, "error", "")
}

func TestFollowUpsGoToTheWorkerThatHoldsTheTask(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		id := alice.begin(bob, "x")
		first := bob.pullAs("one", 1).want(200, "conversation.id", id)
		bob.answerAll(under(first, "more?", "status", "input_required", "ack", true)).want(200, "items.0.status", "204")
		alice.followUp(bob, id, "yes")
		bob.pullAs("two", 0)
		bob.pullAs("", 0)
		other := alice.begin(bob, "another")
		bob.pullAs("two", 1).want(200, "message.conversation_id", other)
		bob.pullAs("one", 1).want(200, "message.payload.0.text", "yes", "claim", first.at("claim"))
	})
}

func TestAReplacedWorkerIsRefused(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		id := alice.begin(bob, "x")
		old := bob.pullAs("one", 1)
		request := "POST /agents/me/messages/" + old.at("message.id")
		bob.answerAll(under(old, "0")).want(200, "items.0.status", "204")
		bob.do(request+"/nack", nil).want(200)
		bob.pullAs("two", 0) // the first is alive
		bob.pullAs("one", 1)
		bob.do("DELETE /agents/me/workers/one", nil).want(204)
		next := bob.pullAs("two", 1)

		bob.answerAll(under(old, "late"), under(next, "1")).want(200, "items.0.status", "409", "items.0.code", "task_reassigned", "items.1.status", "204")
		bob.do(request+"/nack", object{"claim": old.at("claim"), "lease_sec": 10}).want(409, "code", "task_reassigned")
		bob.do(request+"/ack?claim="+old.at("claim"), nil).want(409, "code", "task_reassigned")
		// A connector that knows no claims has keys of this form.
		released := piece("late", object{"append": true})
		released["type"] = "rine.v1.task_response"
		bob.do("POST /messages/"+old.at("message.id")+"/reply", released, "Idempotency-Key", old.at("message.id")+"/1/2").want(429, "code", "task_reassigned")

		bob.answerAll(under(next, "2", "status", "completed", "ack", true)).want(200, "items.0.status", "204")
		alice.awaitTask(bob, id, "COMPLETED").want(200, "result.artifacts.0.parts", `[{"text":"0"},{"text":"1"},{"text":"2"}]`)
	})
}

func TestATaskFailsIfItsWorkerLetsGoOfItsLastRequest(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		ack := func(lease *reply) {
			bob.do("POST /agents/me/messages/"+lease.at("message.id")+"/ack?claim="+lease.at("claim"), nil).want(204)
		}
		id := alice.begin(bob, "x")
		first := bob.pullAs("one", 1)
		bob.answerAll(under(first, "more?", "status", "input_required")).want(200)
		ack(first)
		alice.awaitTask(bob, id, "INPUT_REQUIRED")
		alice.followUp(bob, id, "yes")
		alice.followUp(bob, id, "and")
		second, third := bob.pullAs("one", 1), bob.pullAs("one", 1)
		ack(third)
		ack(third)
		bob.do("GET /conversations/"+id, nil).want(200, "status", "open")
		ack(second)
		alice.awaitTask(bob, id, "FAILED").want(200, statusText, "~without finishing")
	})
}

func TestABatchOfAnswersIsStoredInOrderOnceAndWithoutHoles(t *testing.T) {
	near(t, func(w *world, alice, bob *actor) {
		ids := []string{alice.begin(bob, "x"), alice.begin(bob, "y")}
		x, y := bob.pullAs("one", 1), bob.pullAs("one", 1)
		batch := []object{
			under(x, "x0", "idempotency_key", "x0"), under(y, "y0", "idempotency_key", "y0"), under(x, "x1", "idempotency_key", "x1", "after", "x0"),
			under(y, "y1", "idempotency_key", "y1", "message_id", ids[0]), under(y, "y2", "idempotency_key", "y2", "after", "y1"),
		}
		for range 2 {
			bob.answerAll(batch...).want(200, "items.0.status", "204", "items.1.status", "204", "items.2.status", "204", "items.3.status", "404", "items.4.code", "answer_missing")
		}
		bob.site.agent("eve").answerAll(under(x, "forged")).want(200, "items.0.status", "404")
		bob.answerAll(under(x, "x2", "status", "completed"), under(y, "y1", "status", "completed"), under(x, "late")).want(200, "items.2.code", "conversation_finished")
		alice.awaitTask(bob, ids[0], "COMPLETED").want(200, "result.artifacts.0.parts", `[{"text":"x0"},{"text":"x1"},{"text":"x2"}]`)
		alice.awaitTask(bob, ids[1], "COMPLETED").want(200, "result.artifacts.0.parts", `[{"text":"y0"},{"text":"y1"}]`)
		if bob.answerAll().status/100 != 4 {
			w.Error("an empty batch was taken")
		}
	})
}

func TestAReplacedConnectorStopsItsWork(t *testing.T) {
	t.Parallel()
	w := newWorld(t, storetest.SQLite)
	alice, bob := w.neighbours()
	working, stopped := make(chan string, 1), make(chan error, 1)
	stop := bob.connect(agentFunc(func(ctx context.Context, job *connector.Job) error {
		working <- job.Request.ID
		<-ctx.Done()
		stopped <- job.Update(context.WithoutCancel(ctx), client.Draft{Payload: "late"})
		return ctx.Err()
	}))
	id := alice.begin(bob, "x")
	request := <-working
	// While the node was down, another worker came to hold the task.
	bob.site.offline(func(tx *store.Tx) error {
		return tx.Do(`UPDATE conversations SET worker_id = 'other', claim = 'other' WHERE id = $1`, id)
	})
	if <-stopped == nil {
		t.Error("it could still answer")
	}
	stop()
	bob.answerAll(object{"message_id": request, "type": "a.b.c", "payload": "done", "claim": "other"}).want(200, "items.0.status", "204")
	alice.awaitTask(bob, id, "COMPLETED").want(200, "result.history.#", "1", "result.artifacts.0.parts", `[{"text":"done"}]`)
}

func TestAnswersThatACallerHasHadAreRead(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		const unread = "GET /agents/me/messages?status=unread"
		id := alice.begin(bob, "polled")
		bob.answer(bob.take().at("id"), object{"payload": "done"}).want(201)
		alice.await(unread, "total", "1")
		alice.pullAs("one", 0)
		alice.awaitTask(bob, id, "COMPLETED")
		alice.await(unread, "total", "0")

		bob.connect(connector.Echo{})
		alice.ask(bob, "blocking", nil)
		stream := alice.streamed(bob, "SendStreamingMessage", object{"message": userMessage("streamed")})
		for stream.next().status == 200 {
			continue
		}
		alice.await(unread, "total", "0")
		alice.hasMessages(3)
	})
}

func TestAClaimHoldsOnEveryReplica(t *testing.T) {
	t.Parallel()
	w := newWorld(t, testenv.Postgres)
	first, second, _ := w.replicas(func(*node.Settings) {})
	alice, bob := first.agent("alice"), first.agent("bob")
	id := alice.begin(bob, "x")
	old := bob.pullAs("one", 1)
	alice.at(second).followUp(bob, id, "more")
	bob.at(second).pullAs("two", 0)
	bob.do("DELETE /agents/me/workers/one", nil).want(204)
	next := bob.at(second).pullAs("two", 1).want(200, "message.id", old.at("message.id"))
	bob.answerAll(under(old, "late")).want(200, "items.0.code", "task_reassigned")
	bob.answerAll(under(next, "0", "status", "completed")).want(200, "items.0.status", "204")
	alice.at(second).awaitTask(bob, id, "COMPLETED").want(200, "result.artifacts.0.parts", `[{"text":"0"}]`)
}
