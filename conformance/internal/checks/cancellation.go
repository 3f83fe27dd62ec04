package checks

import (
	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func cancellationChecks() []Check {
	return []Check{
		nearAndFar("A2A-13", "a cancellation ends the task and reaches the agent", cancelsTasks),
		onEach("A2A-13", "cancels at once while the other node is away, and tells it later", sendsCancellations),
		onEach("A2A-13", "tells its agent of another node's cancellation", takesCancellations),
	}
}

// cancel requires a cancellation to take effect at once.
func cancel(t *trial.T, client *driver.Client, id string) {
	var task protocol.Task
	client.Call("CancelTask", object{"id": id}, &task)
	taskIs(t, task, canceled)
}

// toldOfCancellation waits until an agent has the news that a task is canceled.
func toldOfCancellation(t *trial.T, agent *driver.Agent, id string) {
	awaitOne(t, "the agent has a "+protocol.TypeUpdate+" in the task", agent.Inbox,
		func(m driver.Message) bool { return m.Conversation == id && m.Type == protocol.TypeUpdate })
	trial.Equal(t, "the state on the responder's node", agent.Status(id), canceled)
}

func cancelsTasks(c *call) {
	task, request := c.begin("long")
	c.bob.ReplyDraft(request, progress("begun"))
	awaitTask(c.T, c.client, task.ID, open)
	cancel(c.T, c.client, task.ID)
	toldOfCancellation(c.T, c.bob, task.ID)

	done := c.exchange(protocol.Ask("short"), result("answer"))
	errs(c.T, c.client, protocol.TaskNotCancelable, "CancelTask", object{"id": done.ID})
	taskIs(c.T, c.client.Task(done.ID), completed, "answer")
}

func sendsCancellations(s *scene) {
	client, task, request := s.delegate("task")
	stall := s.stall(s.peer)
	cancel(s.T, client, task.ID)

	s.Step("a result that crosses the cancellation")
	s.says(request.Conversation, "too late", completed, 1)
	taskIs(s.T, client.Task(task.ID), canceled)
	stall.end()
	s.sentStatusIs(task.ID, 2, canceled, 1)
	trial.Equal(s.T, "the cancellation's type", s.nthIn(task.ID, 2).Type, protocol.TypeUpdate)
}

// cancellation returns the item with which Alice cancels a task of hers.
func (s *scene) cancellation(request protocol.Item) protocol.Item {
	item := s.alice.Continue(request.Conversation, request.To, "canceled")
	item.Type, item.Status = protocol.TypeUpdate, protocol.Status{State: canceled, Version: 1}
	return item
}

func takesCancellations(s *scene) {
	s.approve(s.alice.DID)
	request := s.alice.Assign(s.bob.DID, "task")
	s.post(protocol.Accepted, request, s.cancellation(request))
	toldOfCancellation(s.T, s.bob, request.Conversation.ID)
}
