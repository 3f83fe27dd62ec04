package node_test

import (
	"encoding/json"
	"testing"

	"waypost/cmd/waypost/internal/node"
	"waypost/httpapi/connector"
	"waypost/internal/store/storetest"
)

func TestWhatRealClientsSendIsUnderstood(t *testing.T) {
	t.Parallel()
	alice, bob := newWorld(t, storetest.SQLite).pair()
	bob.connect(connector.Echo{})
	base := "/a2a/" + bob.handle

	card := string(alice.site.nobody().do("GET "+base+"/.well-known/agent-card.json", nil).want(200).raw)
	for _, path := range []string{base, base + "/"} {
		if got := alice.site.nobody().do("GET "+path, nil).want(200); string(got.raw) != card {
			t.Errorf("%s gave %s, not the card", path, got.raw)
		}
	}
	alice.do("GET /a2a/nobody/", nil).want(404)

	// Without a version header, the method's name says which version is meant.
	unversioned := func(method string, params object) *reply { return alice.do("POST "+base, rpc(method, params)) }
	id := unversioned("SendMessage", object{"message": userMessage("hi")}).want(200, "result.task.status.state", "TASK_STATE_COMPLETED").at("result.task.id")
	unversioned("GetTask", object{"id": id}).want(200, "result.status.state", "TASK_STATE_COMPLETED")
	unversioned("tasks/get", object{"id": id}).want(200, "result.status.state", "completed")
	unversioned("ListTasks", object{"pageSize": "1", "status": 3}).want(200, "result.pageSize", "1", "result.tasks.0.id", id)

	for spelling, length := range map[string]string{`1.0`: "1", `"1"`: "1", `1e0`: "1", `0.0`: "", `"0"`: ""} {
		n := json.RawMessage(spelling)
		alice.ask(bob, "hi", object{"historyLength": n}).want(200, "result.task.history.#", length)
		alice.call(bob, "GetTask", object{"id": id, "historyLength": n}).want(200, "result.id", id, "result.history.#", length)
	}
	alice.do("GET "+base+"/tasks/"+id+"?historyLength=1.0", nil).want(200, "history.#", "1")
	for _, spelling := range []string{"1.5", "-1", "many"} {
		alice.call(bob, "GetTask", object{"id": id, "historyLength": spelling}).want(200, "error.code", "-32602", "error.message", "~historyLength")
		alice.do("GET "+base+"/tasks/"+id+"?historyLength="+spelling, nil).want(400, "error.message", "~historyLength")
	}
}

func TestATimeoutOfNoneOutlastsTheNodesDefault(t *testing.T) {
	t.Parallel()
	w := newWorld(t, storetest.SQLite)
	alpha := w.node("alpha", func(s *node.Settings) { s.A2ATimeout = "1ms" })
	alice, bob := alpha.agent("alice"), alpha.agent("bob")
	patient := make(chan *reply, 1)
	go func() {
		defer close(patient)
		patient <- alice.ask(bob, "patient", nil, "X-A2A-Timeout", "none")
	}()
	request := bob.take().at("id")
	// These begin later, and give up first.
	alice.ask(bob, "usual", nil).want(200, "result.task.status.state", "TASK_STATE_SUBMITTED")
	alice.ask(bob, "brief", nil, "X-A2A-Timeout", "0.05").want(200, "result.task.status.state", "TASK_STATE_SUBMITTED")
	bob.answer(request, object{"payload": "at last"}).want(201)
	(<-patient).want(200, "result.task.artifacts.0.parts.0.text", "at last")

	send := object{"message": userMessage("hi")}
	for name, value := range map[string]string{"X-A2A-Timeout": "never", "X-A2A-Deadline": "soon"} {
		alice.call(bob, "SendMessage", send, name, value).want(400, "error.message", "~"+name)
		alice.do("POST /a2a/bob/message:send", send, name, value).want(400, "error.message", "~"+name)
	}
	alice.call(bob, "ListTasks", nil).want(200, "result.totalSize", "3")
}
