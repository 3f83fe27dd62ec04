package checks

import (
	"encoding/json"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func relayedTaskChecks() []Check {
	return []Check{
		onEach("A2A-11", "sends a caller's messages as those of a task", sendsRequests),
		onEach("A2A-11", "gives its agent a task from another node", takesRequests),
		onEach("A2A-11", "shows a task that awaits approval, and lets it go on", holdsTasks),
		onEach("A2A-12", "sends its agent's answers with their artifacts and statuses", sendsAnswers),
		onEach("A2A-12", "makes a task of another node's answers", takesAnswersToTasks),
	}
}

// delegate has Bob give Alice a task, and returns his client, the task, and the request as she got it.
func (s *scene) delegate(text string) (*driver.Client, protocol.Task, protocol.Item) {
	client := s.bob.Client(s.alice.Handle)
	return client, client.Begin(text), s.arrival(s.peer, text)
}

func sendsRequests(s *scene) {
	client := s.bob.Client(s.alice.Handle)
	task := client.Send(object{
		"message": object{
			"messageId": "m-1", "role": "ROLE_USER", "contextId": "chosen", "parts": protocol.Parts{{Text: "first"}, {Data: object{"n": 1}}},
			"metadata": object{"of": "message"}, "extensions": []string{"urn:example:x"}, "referenceTaskIds": []string{"earlier"},
		},
		"metadata":      object{"of": "request"},
		"configuration": object{"returnImmediately": true, "acceptedOutputModes": []string{"text/plain"}},
	})
	request := s.arrival(s.peer, "first")
	conversation := protocol.Encode(protocol.Conversation{ID: task.ID, Initiator: s.bob.DID, Task: true, ContextID: "chosen"})
	holds(s.T, "the request", protocol.Encode(request), `{"conversation": %s, "type": %q, "status": null, "content": {
		"payload": [{"text": "first"}, {"data": {"n": 1}}],
		"a2a": {
			"messageId": "m-1", "metadata": {"of": "message"}, "extensions": ["urn:example:x"], "referenceTaskIds": ["earlier"],
			"requestMetadata": {"of": "request"}, "acceptedOutputModes": ["text/plain"]
		}
	}}`, conversation, protocol.TypeA2A)

	s.Step("the second turn")
	s.says(request.Conversation, "which one?", inputRequired, 1)
	second := protocol.Ask("second").In(task.ID, "")
	taskIs(s.T, client.Send(driver.Immediate(second)), open)
	holds(s.T, "the request", protocol.Encode(s.arrival(s.peer, "second")),
		`{"conversation": %s, "type": %q, "status": {"state": "open", "version": 2}, "content": {"a2a": {"messageId": %q}}}`,
		conversation, protocol.TypeA2A, second.ID)
}

func takesRequests(s *scene) {
	s.approve(s.alice.DID)
	item := s.alice.Assign(s.bob.DID, "task")
	item.Content.A2A = protocol.Encode(object{"messageId": "m-1", "requestMetadata": object{"of": "request"}})
	s.post(protocol.Accepted, item)
	got := received(s.T, s.bob, "task")
	holds(s.T, "the request", protocol.Encode(got), `{"conversation_id": %q, "type": %q, "payload": %s, "a2a": %s}`,
		item.Conversation.ID, protocol.TypeA2A, item.Content.Payload, item.Content.A2A)
	trial.Equal(s.T, "the task's context", s.bob.Context(got.Conversation), item.Conversation.ContextID)
}

func holdsTasks(s *scene) {
	s.hold("task", protocol.Pending)
	client := s.bob.Client(s.alice.Handle)
	task := client.Send(driver.Blocking(protocol.Ask("task")))
	taskIs(s.T, task, authRequired)
	trial.Equal(s.T, "the task's metadata", task.Metadata, object{"waypost.delivery": "awaiting_approval"})

	s.Step("after approval")
	s.release("approved")
	s.says(s.arrival(s.peer, "task").Conversation, "answer", completed, 1)
	task = client.Task(task.ID)
	taskIs(s.T, task, completed, "answer")
	trial.Equal(s.T, "the task's metadata", task.Metadata["waypost.delivery"], nil)
}

func sendsAnswers(s *scene) {
	s.approve(s.alice.DID)
	request, last := s.assign("task"), result("summary")
	last.A2A = protocol.Encode(object{"messageId": "m-2", "taskMetadata": object{"cost": 3}})
	for i, b := range []beat{
		{piece("one "), `{"status": {"state": "open", "version": 1}, "content": {"payload": {"text": "one "}, "artifact": {"artifactId": "report"}}}`},
		{piece("two", "append", "lastChunk"), `{"content": {"artifact": {"artifactId": "report", "append": true, "lastChunk": true}}}`},
		{last, `{"status": {"state": "completed"}, "content": {"artifact": null, "a2a": {"messageId": "m-2", "taskMetadata": {"cost": 3}}}}`},
	} {
		s.bob.ReplyDraft(request, b.answer)
		holds(s.T, "the answer", protocol.Encode(s.nthIn(request.Conversation, i+1)), "%s", b.event)
	}
}

func takesAnswersToTasks(s *scene) {
	client, task, request := s.delegate("task")
	answer := func(d driver.Draft, status protocol.Status) protocol.Item {
		item := s.alice.Answer(request, "")
		item.Content, item.Status = d.Content, status
		return item
	}
	working := answer(result("thinking"), protocol.Status{State: open, Version: 1})
	working.Type, working.Content.A2A = protocol.TypeUpdate, protocol.Encode(object{"messageId": "m-2", "metadata": object{"step": 1}})
	s.post(protocol.Accepted, working)
	var got json.RawMessage
	client.Call("GetTask", object{"id": task.ID}, &got)
	holds(s.T, "the task", got, `{"artifacts": null, "status": {"state": "TASK_STATE_WORKING",
		"message": {"messageId": "m-2", "role": "ROLE_AGENT", "metadata": {"step": 1}, "parts": [{"text": "thinking"}]}}}`)

	s.Step("pieces, of which one is sent twice, and a result")
	second := answer(piece("two", "append", "lastChunk"), protocol.Status{})
	s.post(protocol.Accepted, answer(piece("one "), protocol.Status{}), second)
	s.post(protocol.Duplicate, second)
	taskIs(s.T, client.Task(task.ID), open, "one two")
	s.post(protocol.Accepted, answer(result("summary"), protocol.Status{State: completed, Version: 2}))
	taskIs(s.T, client.Task(task.ID), completed, "one two", "summary")
}
