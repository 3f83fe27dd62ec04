package node_test

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/google/uuid"

	"waypost/cmd/waypost/internal/node"
	"waypost/httpapi/connector"
	"waypost/internal/store"
	"waypost/internal/store/storetest"
)

// Each step is a mistake that another A2A server has made.
func TestMistakesOfOtherA2AServers(t *testing.T) {
	near(t, func(w *world, alice, bob *actor) {
		alice.call(bob, "ListTasks", nil).want(200, "result", `{"tasks":[],"nextPageToken":"","pageSize":50,"totalSize":0}`)
		slow := alice.ask(bob, "slow", object{"returnImmediately": true}).want(200, "result.task.status.state", "TASK_STATE_SUBMITTED").at("result.task.id")
		slowRequest, hook := bob.take().at("id"), w.webhook()
		bob.connect(connector.Echo{})
		done := alice.ask(bob, "quick", nil).want(200, "result.task.status.state", "TASK_STATE_COMPLETED", "result.id", "").at("result.task.id")
		send := func(by *actor, fields ...any) *reply {
			return by.call(bob, "SendMessage", object{"message": userMessage("x", fields...)})
		}

		alice.call(bob, "GetTask", object{"id": done}).want(200, "result.id", done, "result.task", "", "result.history.#", "1")
		alice.call(bob, "GetTask", object{"id": done, "historyLength": 0}).want(200, "result.id", done, "result.history", "")
		alice.call(bob, "ListTasks", nil).want(200, "result.tasks.0.id", done, "result.tasks.0.artifacts", "")
		alice.call(bob, "ListTasks", object{"includeArtifacts": true}).want(200, "result.tasks.0.artifacts.#", "1")
		for _, field := range []string{"messageId", "role", "parts"} {
			send(alice, field, nil).want(200, "error.code", "-32602", "error.data.0.fieldViolations.0.field", "message."+field)
		}
		alice.call(bob, "GetTask", object{"id": done}, "A2A-Version", "99.0").want(200, "error.code", "-32009", "error.data.0.reason", "VERSION_NOT_SUPPORTED")
		send(alice, "taskId", done).want(200, "error.code", "-32004")
		alice.call(bob, "SubscribeToTask", object{"id": done}).want(200, "error.code", "-32004")

		eve := alice.site.agent("eve")
		send(eve, "taskId", slow).want(200, "error.code", "-32001")
		for _, method := range []string{"GetTask", "CancelTask", "SubscribeToTask"} {
			eve.call(bob, method, object{"id": slow}).want(200, "error.code", "-32001")
		}
		for _, verb := range []string{"CreateTaskPushNotificationConfig", "GetTaskPushNotificationConfig", "ListTaskPushNotificationConfigs", "DeleteTaskPushNotificationConfig"} {
			eve.call(bob, verb, object{"taskId": slow, "id": "c", "url": hook.url}).want(200, "error.code", "-32001")
		}
		send(alice, "taskId", uuid.NewString()).want(200, "error.code", "-32001")
		send(alice, "taskId", slow, "contextId", "another").want(200, "error.code", "-32602")
		alice.call(bob, "ListTasks", nil).want(200, "result.totalSize", "2")

		alice.call(bob, "CreateTaskPushNotificationConfig", object{
			"taskId": slow, "url": hook.url, "authentication": object{"scheme": "Bearer", "credentials": "s3cret"},
		}).want(200, "error", "")
		bob.answer(slowRequest, object{"payload": "at last"}).want(201)
		if got := hook.next().header.Get("Authorization"); got != "Bearer s3cret" {
			w.Errorf("the push was authorised with %q", got)
		}
	})
}

func TestJSONRPCEnvelopes(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		post := func(body string, headers ...string) *reply {
			return alice.do("POST /a2a/bob/", body, append(headers, "A2A-Version", "1.0.1")...)
		}
		for _, id := range []string{`null`, `-1`, `1.5`, `1.0`, `1e3`, `9223372036854775808`, `""`, `"<\u00e9>"`} {
			if r := post(`{"jsonrpc":"2.0","method":"ListTasks","id":` + id + `}`); !strings.HasPrefix(string(r.raw), `{"jsonrpc":"2.0","id":`+id+`,"result"`) {
				w.Errorf("id %s: %s", id, r.raw)
			}
		}
		const list = `"jsonrpc":"2.0","method":"ListTasks"`
		for body, code := range map[string]string{
			``: "-32700", `{"jsonrpc":`: "-32700", `[{}`: "-32700", `[]`: "-32600", `7`: "-32600", `null`: "-32600",
			`{"method":"ListTasks","id":1}`: "-32600", `{"jsonrpc":2.0,"method":"ListTasks","id":1}`: "-32600", `{"jsonrpc":"2.0","method":7,"id":1}`: "-32600",
			`{` + list + `,"id":{}}`: "-32600", `{` + list + `,"id":true}`: "-32600", `{` + list + `,"id":1,"params":"x"}`: "-32600",
			`{"jsonrpc":"2.0","method":"tasks/get","id":1}`: "-32601", `{` + list + `,"id":1,"params":[]}`: "-32602",
			"[" + strings.Repeat("1,", 100) + "1]": "-32600",
		} {
			post(body).want(200, "error.code", code)
		}
		post("hello", "Content-Type", "text/plain").want(200, "error.code", "-32005")
		post(strings.Repeat("[", 200)).want(400, "error.code", "-32600", "error.message", "~128")

		const notification = `{"jsonrpc":"2.0","method":"SendMessage","params":{"message":{"message_id":"m","role":"ROLE_USER","parts":[{"text":"hi"}]}}}`
		post(notification).want(204)
		post(`[` + notification + `,{"jsonrpc":"2.0","method":"Nothing"}]`).want(204)
		post(`[{`+list+`,"id":"a"},`+notification+`,1,{"jsonrpc":"2.0","method":"SubscribeToTask","id":2}]`).want(200,
			"#", "3", "0.id", "a", "0.result.pageSize", "50", "1.id", "null", "1.error.code", "-32600", "2.error.code", "-32004")
		bob.hasMessages(3)
	})
}

// A malformed call is the caller's fault, whatever is put wherever.
func TestNoParametersCauseAnInternalError(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		id := alice.begin(bob, "x")
		for _, junk := range []any{nil, true, -1, 1e30, "", "\x00", strings.Repeat("é", 300), []any{nil}, object{"a": nil}} {
			var calls []any
			for _, field := range []string{"messageId", "role", "parts", "contextId", "taskId", "metadata", "extensions", "referenceTaskIds"} {
				calls = append(calls, rpc("SendMessage", object{"message": userMessage("x", field, junk), "configuration": object{"returnImmediately": true}}))
			}
			for _, field := range []string{"text", "raw", "url", "data", "metadata", "mediaType"} {
				calls = append(calls, rpc("SendMessage", object{"message": userMessage("x", "parts", []object{{field: junk}}), "configuration": object{"returnImmediately": true}}))
			}
			for _, field := range []string{"id", "taskId", "url", "token", "authentication", "historyLength", "contextId", "status", "statusTimestampAfter", "pageSize", "pageToken"} {
				for _, method := range []string{"GetTask", "ListTasks", "CreateTaskPushNotificationConfig", "ListTaskPushNotificationConfigs", "DeleteTaskPushNotificationConfig"} {
					params := object{"id": id, "taskId": id, "url": "http://localhost:1"}
					params[field] = junk
					calls = append(calls, rpc(method, params))
				}
			}
			r := alice.do("POST /a2a/bob", calls, "A2A-Version", "1.0").want(200, "#", fmt.Sprint(len(calls)))
			for i, call := range calls {
				if code := r.at(fmt.Sprint(i, ".error.code")); code != "" && code != "-32602" && code != "-32001" {
					w.Errorf("%.200v gave %s", call, r.at(fmt.Sprint(i)))
				}
			}
		}
	})
}

func TestEveryKindOfPartCrosses(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		bob.connect(connector.Echo{})
		const parts = `[{"text":"","metadata":{"a":1}},{"raw":"AAH/","mediaType":"image/png","filename":"../a.png"},{"url":"https://files.test/x"},{"data":[12345678901234567890,null]}]`
		alice.do("POST /a2a/"+bob.handle+"/message:send", `{"message":{"messageId":"m","role":"ROLE_USER","metadata":{"k":"v"},"parts":`+parts+`}}`).
			want(200, "task.artifacts.0.parts", parts, "task.history.0.parts", parts, "task.history.0.messageId", "m", "task.history.0.metadata.k", "v")
	})
}

func TestTasksAreListedByContextStateAndPage(t *testing.T) {
	near(t, func(w *world, alice, bob *actor) {
		var ids, requests []string
		for n := range 5 {
			sent := alice.call(bob, "SendMessage", object{
				"message": userMessage("x", "contextId", fmt.Sprint("context ", n%2)), "configuration": object{"returnImmediately": true},
			}).want(200, "result.task.contextId", fmt.Sprint("context ", n%2))
			ids, requests = append(ids, sent.at("result.task.id")), append(requests, bob.take().at("id"))
		}
		alice.send(bob, "a plain message is no task")
		bob.take()
		bob.answer(requests[1], object{"type": "rine.v1.status_update", "payload": "working"}).want(201)
		stamp := alice.awaitTask(bob, ids[1], "WORKING").at("result.status.timestamp")
		list := func(params object) *reply { return alice.call(bob, "ListTasks", params) }
		list(object{"contextId": "context 0"}).want(200, "result.totalSize", "3", "result.tasks.0.id", ids[4])
		list(object{"status": "TASK_STATE_WORKING"}).want(200, "result.tasks.#", "1", "result.tasks.0.id", ids[1])
		list(object{"statusTimestampAfter": stamp}).want(200, "result.tasks.0.status.timestamp", stamp)
		list(object{"statusTimestampAfter": strings.Replace(stamp, "Z", "1Z", 1)}).want(200, "result.totalSize", "0")
		var seen []string
		for token, pages := "", 0; pages == 0 || token != ""; pages++ {
			page := list(object{"pageSize": 2, "pageToken": token}).want(200, "result.totalSize", "5")
			seen, token = append(seen, page.at("result.tasks.0.id"), page.at("result.tasks.1.id")), page.at("result.nextPageToken")
		}
		if got, want := strings.Join(seen, " "), strings.Join([]string{ids[1], ids[4], ids[3], ids[2], ids[0], ""}, " "); got != want {
			w.Errorf("got  %s\nwant %s", got, want)
		}
		for _, bad := range []object{{"pageSize": 0}, {"pageSize": 101}, {"pageToken": "x"}, {"status": "done"}, {"historyLength": -1}} {
			list(bad).want(200, "error.code", "-32602")
		}
		alice.site.agent("eve").call(bob, "ListTasks", nil).want(200, "result.totalSize", "0")
	})
}

func TestACancellationReachesTheAgent(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		id := alice.begin(bob, "x")
		request := bob.take()
		alice.call(bob, "CancelTask", object{"id": id}).want(200, "result.status.state", "TASK_STATE_CANCELED", "result.history.#", "1")
		alice.call(bob, "CancelTask", object{"id": id}).want(200, "error.code", "-32002")
		bob.take().want(200, "conversation_id", id, "type", "rine.v1.status_update", "conversation_status", "canceled")
		bob.answer(request.at("id"), object{"payload": "too late"}).want(409)

		id = alice.begin(bob, "ended in another way")
		bob.take()
		alice.do("PATCH /conversations/"+id+"/status", object{"status": "failed"}).want(200)
		bob.take().want(200, "conversation_id", id, "conversation_status", "failed")
	})
}

func TestVersion03AndHTTPJSONSeeTheSameTasks(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		old := func(method string, params any) *reply { return alice.do("POST /a2a/"+bob.handle, rpc(method, params)) }
		message := object{"kind": "message", "messageId": "m", "role": "user", "parts": []object{{"kind": "file", "file": object{"bytes": "AA==", "name": "a"}}}}
		id := old("message/send", object{"message": message, "configuration": object{"blocking": false}}).
			want(200, "result.kind", "task", "result.status.state", "submitted").at("result.id")
		alice.call(bob, "SendMessage", nil, "A2A-Version", "0.3").want(200, "error.code", "-32601", "error.message", "~A2A-Version: 1.0")
		request := bob.take().want(200, "payload", `[{"raw":"AA==","filename":"a"}]`)
		stream := alice.stream("POST /a2a/"+bob.handle, rpc("tasks/resubscribe", object{"id": id}))
		stream.next().want(200, "data.result.kind", "task")
		bob.answer(request.at("id"), object{"payload": "which?", "status": "input_required"}).want(201)
		stream.next().want(200, "data.result.kind", "status-update", "data.result.status.state", "input-required", "data.result.final", "true")
		stream.next().want(204)

		task := "/a2a/" + bob.handle + "/tasks/" + id
		alice.do("GET "+task+"?historyLength=1", nil).want(200, "status.state", "TASK_STATE_INPUT_REQUIRED", "history.#", "1", "history.0.role", "ROLE_AGENT")
		alice.do("GET /a2a/"+bob.handle+"//tasks?status=TASK_STATE_INPUT_REQUIRED", nil).want(200, "tasks.0.id", id)
		alice.do("GET "+task+"?historyLength=-1", nil).want(400, "error.status", "INVALID_ARGUMENT")
		alice.do("GET "+task, nil, "A2A-Version", "0.3").want(400, "error.details.0.reason", "VERSION_NOT_SUPPORTED")
		alice.do("GET "+task+"x", nil).want(404, "error.code", "404", "error.details.0.reason", "TASK_NOT_FOUND")
		stream = alice.stream("POST "+task+":subscribe", nil)
		stream.next().want(200, "data.task.id", id)
		alice.do("POST "+task+":cancel", nil).want(200, "status.state", "TASK_STATE_CANCELED")
		stream.next().want(200, "data.statusUpdate.status.state", "TASK_STATE_CANCELED")
		alice.do("POST "+task+":cancel", nil).want(400, "error.status", "FAILED_PRECONDITION", "error.details.0.reason", "TASK_NOT_CANCELABLE")
		old("tasks/get", object{"id": id}).want(200, "result.status.state", "canceled", "result.history.0.parts.0.file.name", "a")
	})
}

func TestAnAgentChoosesWhichTasksItTakes(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		alice.begin(bob, "known")
		bob.take()
		bob.do("PATCH /agents/me/a2a", object{"a2a_accept_cleartext": false}).want(200, "a2a_enabled", "true")
		alice.call(bob, "SendMessage", object{"message": userMessage("clear")}).want(200, "error.code", "-32005")
		sealed := []object{{"raw": "AQID", "metadata": object{"encryption_version": "hpke-v1"}}}
		alice.call(bob, "SendMessage", object{"message": userMessage("", "parts", sealed), "configuration": object{"returnImmediately": true}}).
			want(200, "result.task.history.0.parts.0.raw", "AQID")
		bob.take().want(200, "encrypted_payload", "AQID", "encryption_version", "hpke-v1")

		bob.do("PATCH /agents/me/a2a", object{"a2a_enabled": false, "a2a_accept_cleartext": true}).want(200)
		alice.site.nobody().do("GET /a2a/"+bob.handle+"/agent.json", nil).want(404, "error.message", "~does not take A2A")
		if r := alice.call(bob, "SendMessage", object{"message": userMessage("x")}); alice.site == bob.site {
			r.want(404, "error.data.0.reason", "A2A_DISABLED")
		} else {
			r.want(200, "result.task.status.state", "TASK_STATE_REJECTED")
		}
		alice.send(bob, "a plain message still arrives")
		bob.take().want(200, "type", "rine.v1.dm")
	})
}

func TestAnonymousCallers(t *testing.T) {
	each(t, func(w *world) {
		remote := w.node("alpha").agent("alice")
		beta := w.node("beta", func(s *node.Settings) { s.AnonymousRate = 8 })
		bob, nobody := beta.agent("bob"), beta.nobody()
		private := beta.agent("carol").begin(bob, "private")
		nobody.call(bob, "ListTasks", nil).want(401)
		bob.do("PATCH /agents/me/a2a", object{"a2a_anonymous": true}).want(200)
		remote.do("PATCH /agents/me/a2a", object{"a2a_anonymous": true}).want(200)
		nobody.call(remote, "SendMessage", object{"message": userMessage("relay this")}).want(401)
		nobody.do("GET /a2a/bob/agent.json", nil).want(200, "securityRequirements", "", "security", "")

		bob.connect(connector.Echo{})
		id := nobody.ask(bob, "hello", nil).want(200, "result.task.artifacts.0.parts.0.text", "hello").at("result.task.id")
		nobody.call(bob, "GetTask", object{"id": id}).want(200, "result.id", id)
		nobody.call(bob, "GetTask", object{"id": private}).want(200, "error.code", "-32001")
		nobody.call(bob, "ListTasks", nil).want(200, "result.tasks", "[]")
		nobody.call(bob, "GetExtendedAgentCard", nil).want(401)
		nobody.call(bob, "SendMessage", object{"message": userMessage(strings.Repeat("x", 256<<10))}).want(413)
		guest := bob.do("GET /conversations/"+id, nil).at("initiator_id")
		bob.do("POST /messages", object{"to_agent_id": guest, "type": "a.b.c", "payload": 1}).want(404)

		limited := w.until("error.data.0.reason", "RATE_LIMITED", func() *reply { return nobody.call(bob, "ListTasks", nil) }).want(429)
		if limited.header.Get("Retry-After") == "" {
			w.Error("there is no Retry-After")
		}
		beta.agent("dave").ask(bob, "a credential is not limited", nil)
	})
}

// open lets anyone call an actor, and returns such a caller.
func (a *actor) open() *actor {
	a.do("PATCH /agents/me/a2a", object{"a2a_anonymous": true}).want(200)
	return a.site.nobody()
}

func TestAnonymousCallersCannotMeetInAContext(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		nobody := bob.open()
		bob.connect(connector.Echo{})
		send := func(by *actor, context string) *reply {
			return by.call(bob, "SendMessage", object{"message": userMessage("x", "contextId", context)})
		}
		send(alice, "default").want(200, "result.task.contextId", "default")
		send(nobody, "default").want(200, "error.code", "-32602", "error.message", "~contextId")
		issued := nobody.ask(bob, "x", nil).at("result.task.contextId")
		send(nobody, issued).want(200, "result.task.contextId", issued)
	})
}

func TestATaskAndABatchCannotGrowWithoutBound(t *testing.T) {
	t.Parallel()
	bob := newWorld(t, storetest.SQLite).node("beta").agent("bob")
	nobody := bob.open()
	id := nobody.begin(bob, "x")
	more := object{"message": userMessage(strings.Repeat("x", 250<<10), "taskId", id), "configuration": object{"returnImmediately": true, "historyLength": 0}}
	for range 5 {
		nobody.call(bob, "SendMessage", more).want(200, "result.task.id", id)
	}
	nobody.call(bob, "SendMessage", more).want(413, "error.message", "~1 MiB")

	answers := nobody.do("POST /a2a/bob", slices.Repeat([]object{rpc("GetTask", object{"id": id})}, 50), "A2A-Version", "1.0")
	served, refused := bytes.Count(answers.raw, []byte(`"result"`)), bytes.Count(answers.raw, []byte("have passed 16 MiB"))
	if served != 14 || refused != 36 {
		t.Errorf("%d were served and %d refused, in %d bytes", served, refused, len(answers.raw))
	}
}

func TestATaskFailsIfItsTimeRunsOutAfterItsWorkerHasGone(t *testing.T) {
	each(t, func(w *world) {
		bob := w.node("beta").agent("bob")
		nobody := bob.open()
		id := nobody.begin(bob, "x")
		request := bob.do("POST /agents/me/inbox/pull", nil).at("items.0.message.id")
		bob.answer(request, object{"type": "rine.v1.status_update", "payload": "working"}).want(201)
		bob.site.offline(func(tx *store.Tx) error {
			return tx.Do(`UPDATE messages SET expires_at = 1, lease_until = 1 WHERE id = $1`, request)
		})
		nobody.awaitTask(bob, id, "FAILED").want(200, "result.status.message.parts.0.text", "~stopped working")
	})
}

func TestACallerWithOnlyADID(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		bob.connect(connector.Echo{})
		solo := w.stranger().solo("solo", bob.site)
		send := object{"message": userMessage("hello")}
		solo.call(bob, "SendMessage", send).want(403, "error.data.0.reason", "APPROVAL_PENDING")
		bob.site.decide("approve", solo)
		id := solo.call(bob, "SendMessage", send).want(200, "result.task.artifacts.0.parts.0.text", "hello").at("result.task.id")
		solo.call(bob, "ListTasks", nil).want(200, "result.tasks.0.id", id)
		solo.call(alice, "SendMessage", send).want(404)
		solo.covers = "(request-target) host date"
		solo.call(bob, "GetTask", object{"id": id}).want(401, "error.data.0.reason", "DIGEST_REQUIRED")
		solo.do("GET /a2a/bob/tasks/"+id, nil).want(200, "id", id)
	})
}
