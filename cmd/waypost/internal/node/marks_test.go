package node_test

import (
	"encoding/json"
	"strconv"
	"testing"
	"time"
)

// mark returns, under "is", a key of the metadata at a path. Such keys have dots in them.
func (r *reply) mark(path, key string) *reply {
	var metadata object
	_ = json.Unmarshal([]byte(r.at(path)), &metadata) // there may be none
	raw, _ := json.Marshal(object{"is": metadata[key]})
	return &reply{t: r.t, call: r.call, status: r.status, raw: raw}
}

// waitsFor waits until a task's metadata has a cause, and returns the task.
func (a *actor) waitsFor(agent *actor, id, code string) (task *reply) {
	a.site.w.Helper()
	a.site.w.until("is.code", code, func() *reply {
		task = a.call(agent, "GetTask", object{"id": id})
		return task.mark("result.metadata", "waypost.waiting")
	})
	return task
}

const statusText = "result.status.message.parts.0.text"

func TestAQuietTaskSaysWhatItWaitsFor(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		carol, gone := alice.site.agent("carol"), w.node("gamma").agent("gone")
		gone.site.decide("approve", alice)
		alice.arrives(alice.send(gone, "so that it is known"), "delivered")
		gone.site.stop()
		unsent, working := alice.begin(gone, "x"), alice.begin(bob, "x")
		bob.pullAs("one", 1)
		down := alice.begin(bob, "x")
		bob.do("POST /agents/me/messages/"+bob.pullAs("one", 1).at("message.id")+"/nack", object{"lease_sec": 60, "waiting": "server_unreachable"}).want(200)
		far, near := alice.begin(bob, "x"), alice.begin(carol, "x")
		stream := alice.streamed(carol, "SubscribeToTask", object{"id": near})
		stream.next()

		alice.waitsFor(gone, unsent, "peer_unreachable").want(200, statusText, "~"+gone.site.Domain.String(), "result.history.#", "1")
		alice.waitsFor(bob, down, "server_unreachable").want(200, statusText, "~server is down")
		alice.waitsFor(bob, far, "no_worker").want(200, statusText, "~no worker", "result.status.state", "TASK_STATE_SUBMITTED")
		alice.call(bob, "GetTask", object{"id": working}).want(200, "result.status.message", "", "result.metadata", "")
		stream.state("SUBMITTED", "data.result.statusUpdate.status.message.parts.0.text", "~no worker", "data.result.statusUpdate.metadata", "~no_worker")

		carol.answer(carol.take().at("id"), object{"payload": "at last"}).want(201)
		alice.awaitTask(carol, near, "COMPLETED").want(200, "result.metadata", "", "result.status.message", "", "result.history.#", "1")
		gone.site.start()
	})
}

func TestADeadlineFailsATaskAndCancelsItsWork(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		alice.call(bob, "SendMessage", object{"message": userMessage("x")}, "X-A2A-Deadline", "2001-01-01T00:00:00Z").want(200, "error.code", "-32602")
		prompt := alice.ask(bob, "x", object{"returnImmediately": true}, "X-A2A-Deadline", time.Now().Add(time.Hour).Format(time.RFC3339)).at("result.task.id")
		bob.take()
		late := alice.call(bob, "SendMessage", object{"message": userMessage("x"), "metadata": object{"waypost.deadline": 1}}).
			want(200, "result.task.status.state", "TASK_STATE_FAILED", "result.task.status.message.parts.0.text", "~deadline").at("result.task.id")
		bob.await("GET /conversations/"+late, "status", "failed")
		alice.awaitTask(bob, prompt, "SUBMITTED")
	})
}

func TestATaskNamesTheFollowUpsThatItsAgentNeverRead(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		id := alice.begin(bob, "x")
		first := bob.pullAs("one", 1)
		leases := map[string]*reply{}
		for _, name := range []string{"answered", "acknowledged", "listed", "leased"} {
			alice.followUp(bob, id, name)
			leases[name] = bob.pullAs("one", 1)
		}
		alice.followUp(bob, id, "waiting")
		stream := alice.streamed(bob, "SubscribeToTask", object{"id": id})
		last := stream.next()
		bob.do("POST /agents/me/messages/"+leases["acknowledged"].at("message.id")+"/ack", nil).want(204)
		bob.answerAll(under(leases["answered"], "0"), under(first, "1", "status", "completed", "read", []string{leases["listed"].at("message.id")})).
			want(200, "items.1.status", "204")
		alice.awaitTask(bob, id, "COMPLETED").mark("result.metadata", "waypost.unread").want(200, "is", `["leased","waiting"]`)
		for last.at("data.result.statusUpdate.status.state") != "TASK_STATE_COMPLETED" {
			last = stream.next().want(200)
		}
		last.mark("data.result.statusUpdate.metadata", "waypost.unread").want(200, "is", `["leased","waiting"]`)
	})
}

func TestAFirstPieceNeverReachesACallerWithAppendSet(t *testing.T) {
	near(t, func(w *world, alice, bob *actor) {
		hook := w.webhook()
		stream := alice.streamed(bob, "SendStreamingMessage", object{"message": userMessage("x"), "configuration": object{"taskPushNotificationConfig": object{"url": hook.url}}})
		stream.next()
		lease := bob.pullAs("one", 1)
		bob.answerAll(under(lease, "0"), under(lease, "1")).want(200)
		stream.state("WORKING")
		for i, appends := range []string{"", "true"} {
			stream.next().want(200, "data.result.artifactUpdate.append", appends, "data.result.artifactUpdate.artifact.parts.0.text", strconv.Itoa(i))
			pushed := hook.next()
			for pushed.at("artifactUpdate") == "" {
				pushed = hook.next()
			}
			pushed.want(pushed.status, "artifactUpdate.append", appends)
		}
	})
}
