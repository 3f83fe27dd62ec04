package checks

import (
	"encoding/json"
	"net/http"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
)

func bindingChecks() []Check {
	return []Check{
		nearAndFar("A2A-10", "speaks 0.3 at the same URL, about the same tasks", speaksLegacy),
		nearby("A2A-10", "streams in 0.3, and marks the final event", streamsLegacy),
		nearAndFar("A2A-10", "sends, gets, lists and cancels over HTTP+JSON", speaksHTTP),
		nearby("A2A-10", "streams and keeps push configurations over HTTP+JSON", streamsHTTP),
	}
}

// legacy returns a client that names no version, and so speaks 0.3.
func (c *call) legacy() *driver.Client { return c.client.With("A2A-Version", "") }

func legacyMessage(text string, more ...object) object {
	return object{"kind": "message", "messageId": protocol.NewID(), "role": "user", "parts": append([]object{{"kind": "text", "text": text}}, more...)}
}

func (c *call) legacyBegin(text string) (task protocol.Task) {
	c.legacy().Call("message/send", object{"message": legacyMessage(text), "configuration": object{"blocking": false}}, &task)
	return task
}

func speaksLegacy(c *call) {
	old := c.legacy()
	holds(c.T, "the card", old.Do(http.MethodGet, cardPath, nil).Body, `{"protocolVersion": "0.3.0", "preferredTransport": "JSONRPC"}`)

	message := legacyMessage("question",
		object{"kind": "file", "file": object{"bytes": "AAEC", "name": "three.bin", "mimeType": "application/octet-stream"}},
		object{"kind": "data", "data": object{"n": 1}},
	)
	var answer json.RawMessage
	c.answering("question", func() { old.Call("message/send", driver.Blocking(message), &answer) }, result("answer"))
	const done = `{"kind": "task", "status": {"state": "completed"}, "history": [%s], "artifacts": [{"parts": [{"kind": "text", "text": "answer"}]}]}`
	holds(c.T, "the result", answer, done, protocol.Encode(message))
	request := c.request("question")
	holds(c.T, "the request's payload", request.Payload,
		`[{"kind": null}, {"raw": "AAEC", "filename": "three.bin", "mediaType": "application/octet-stream"}, {"data": {"n": 1}}]`)
	old.Call("tasks/get", object{"id": request.Conversation}, &answer)
	holds(c.T, "the task", answer, done, protocol.Encode(message))
	taskIs(c.T, c.client.Task(request.Conversation), completed, "answer")

	c.Step("canceling")
	id := c.legacyBegin("long").ID
	old.Call("tasks/cancel", object{"id": id}, &answer)
	holds(c.T, "the task", answer, `{"kind": "task", "id": %q, "status": {"state": "canceled"}}`, id)
	errs(c.T, old.With("A2A-Version", "0.3"), protocol.MethodNotFound, "GetTask", object{"id": id})
	errs(c.T, c.client, protocol.MethodNotFound, "tasks/get", object{"id": id})
}

func streamsLegacy(c *call) {
	for text, stream := range map[string]*driver.Stream{
		"streamed":     c.legacy().Stream("message/stream", driver.Blocking(legacyMessage("streamed"))),
		"resubscribed": c.legacy().Stream("tasks/resubscribe", object{"id": c.legacyBegin("resubscribed").ID}),
	} {
		c.Step("the task that is %s", text)
		request := c.request(text)
		holds(c.T, "the first event", c.next(stream), `{"kind": "task", "id": %q, "status": {"state": "submitted"}}`, request.Conversation)
		for _, b := range []beat{
			{progress("thinking"), `{"kind": "status-update", "final": false, "status": {"state": "working", "message": {"role": "agent"}}}`},
			{piece("all", "lastChunk"), `{"kind": "artifact-update", "lastChunk": true, "artifact": {"parts": [{"kind": "text", "text": "all"}]}}`},
			{question("more?"), `{"kind": "status-update", "final": true, "status": {"state": "input-required"}}`},
		} {
			c.bob.ReplyDraft(request, b.answer)
			holds(c.T, "the next event", c.next(stream), "%s", b.event)
		}
		c.ends(stream)
	}
}

// route requires a request of the HTTP+JSON binding to get a status, and a body that holds a pattern.
func (c *call) route(method, path string, body any, status int, pattern string, args ...any) {
	response := c.client.Do(method, path, body)
	if response.Status != status {
		c.Failf("%s, want %d", response, status)
	}
	holds(c.T, "the answer to "+method+" "+path, response.Body, pattern, args...)
}

func speaksHTTP(c *call) {
	const (
		done    = `{"status": {"state": "TASK_STATE_COMPLETED"}, "artifacts": [{"parts": [{"text": "answer"}]}]}`
		refusal = `{"error": {"code": %d, "details": [{"reason": %q}]}}`
	)
	c.answering("question", func() {
		c.route(http.MethodPost, "/message:send", driver.Blocking(protocol.Ask("question")), http.StatusOK, `{"task": %s}`, done)
	}, result("answer"))
	finished, waiting := "/tasks/"+c.request("question").Conversation, c.client.Begin("long").ID
	c.route(http.MethodGet, finished, nil, http.StatusOK, done)
	c.route(http.MethodGet, finished+"?historyLength=0", nil, http.StatusOK, `{"history": null}`)
	c.route(http.MethodGet, "/tasks?status=TASK_STATE_SUBMITTED", nil, http.StatusOK, `{"tasks": [{"id": %q}], "totalSize": 1}`, waiting)
	c.route(http.MethodPost, "/tasks/"+waiting+":cancel", object{}, http.StatusOK, `{"status": {"state": "TASK_STATE_CANCELED"}}`)
	c.route(http.MethodPost, finished+":cancel", object{}, http.StatusBadRequest, refusal, http.StatusBadRequest, "TASK_NOT_CANCELABLE")
	c.route(http.MethodGet, "/tasks/"+protocol.NewID(), nil, http.StatusNotFound, refusal, http.StatusNotFound, "TASK_NOT_FOUND")
}

func streamsHTTP(c *call) {
	c.follow(c.client.StreamAt("/message:stream", driver.Blocking(protocol.Ask("streamed"))), "streamed", story()...)

	c.Step("push configurations")
	task, config := "/tasks/"+c.client.Begin("subscribed").ID, c.webhook("hook", 0).config
	configs := task + "/pushNotificationConfigs"
	c.route(http.MethodPost, configs, config, http.StatusOK, "%s", protocol.Encode(config))
	c.route(http.MethodGet, configs, nil, http.StatusOK, `{"configs": [{"id": "hook"}]}`)
	c.route(http.MethodGet, configs+"/hook", nil, http.StatusOK, "%s", protocol.Encode(config))
	c.Must(c.client.Do(http.MethodDelete, configs+"/hook", nil).Into(nil))
	c.route(http.MethodGet, configs+"/hook", nil, http.StatusNotFound, `{"error": {"status": "NOT_FOUND"}}`)

	c.Step("subscribing")
	c.follow(c.client.StreamAt(task+":subscribe", object{}), "subscribed", story()...)
}
