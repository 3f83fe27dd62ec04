package checks

import (
	"encoding/json"
	"net/http"
	"slices"
	"time"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func listingChecks() []Check {
	return []Check{
		nearAndFar("A2A-7", "lists tasks in pages, the latest change first", pagesTasks),
		nearby("A2A-7", "filters tasks by context, state and time", filtersTasks),
		nearAndFar("A2A-8", "shows a task to no other caller, and under no other agent", hidesTasks),
	}
}

// listIs requires a list of tasks to be exactly these, in any order.
func listIs(t *trial.T, page driver.Page, want ...protocol.Task) {
	ids := func(tasks []protocol.Task) (ids []string) {
		for _, task := range tasks {
			ids = append(ids, task.ID)
		}
		return slices.Sorted(slices.Values(ids))
	}
	trial.Equal(t, "the list of tasks", ids(page.Tasks), ids(want))
	trial.Equal(t, "totalSize", page.Total, len(want))
}

func pagesTasks(c *call) {
	var empty json.RawMessage
	c.client.Call("ListTasks", object{}, &empty)
	holds(c.T, "the empty list", empty, `{"tasks": [], "nextPageToken": "", "pageSize": 50, "totalSize": 0}`)

	var tasks []protocol.Task
	texts := numbers(5)
	for _, text := range texts {
		tasks = append(tasks, c.client.Begin(text))
	}
	// The oldest task changes last, so the order of changes is not that of creation.
	c.bob.Reply(c.request(texts[0]), "answer")
	awaitTask(c.T, c.client, tasks[0].ID, completed)
	var all driver.Page
	for i, size := range []int{2, 2, 1} {
		c.Step("page %d", i+1)
		page := c.client.List(object{"pageSize": 2, "pageToken": all.Next})
		trial.Equal(c.T, "its size", len(page.Tasks), size)
		all.Tasks, all.Next, all.Total = append(all.Tasks, page.Tasks...), page.Next, page.Total
	}
	trial.Equal(c.T, "nextPageToken", all.Next, "")
	listIs(c.T, all, tasks...)
	if !slices.IsSortedFunc(all.Tasks, func(a, b protocol.Task) int { return b.Status.Timestamp.Compare(a.Status.Timestamp) }) {
		c.Failf("the tasks are not in the order of their statuses' times, the latest first")
	}
	for _, params := range []object{{"pageSize": 0}, {"pageSize": 101}, {"pageToken": "made up"}, {"status": "TASK_STATE_UNHEARD"}} {
		errs(c.T, c.client, protocol.InvalidParams, "ListTasks", params)
	}
}

func filtersTasks(c *call) {
	elsewhere, waiting := c.client.Begin("elsewhere"), c.client.Begin("waiting")
	done := c.exchange(protocol.Ask("done").In("", waiting.ContextID), result("answer"))
	isDone, isWaiting := protocol.TaskState(completed), protocol.TaskState(submitted)
	for _, filter := range []struct {
		params object
		want   []protocol.Task
	}{
		{object{}, []protocol.Task{elsewhere, waiting, done}},
		{object{"contextId": done.ContextID}, []protocol.Task{waiting, done}},
		{object{"status": isWaiting}, []protocol.Task{elsewhere, waiting}},
		{object{"status": isWaiting, "contextId": done.ContextID}, []protocol.Task{waiting}},
		{object{"status": isDone, "statusTimestampAfter": done.Status.Timestamp}, []protocol.Task{done}},
		{object{"statusTimestampAfter": done.Status.Timestamp.Add(time.Millisecond)}, nil},
	} {
		c.Step("the filter %s", protocol.Encode(filter.params))
		listIs(c.T, c.client.List(filter.params), filter.want...)
	}
	c.Step("what a listed task shows")
	var page json.RawMessage
	c.client.Call("ListTasks", object{"status": isDone}, &page)
	holds(c.T, "the list", page, `{"tasks": [{"artifacts": null, "history": [{"role": "ROLE_USER"}]}]}`)
	c.client.Call("ListTasks", object{"status": isDone, "includeArtifacts": true, "historyLength": 0}, &page)
	holds(c.T, "the list", page, `{"tasks": [{"artifacts": [{"parts": [{"text": "answer"}]}], "history": null}]}`)
}

func hidesTasks(c *call) {
	task, request := c.begin("private")
	hook := c.webhook("hook", 0)
	hook.config["taskId"] = task.ID
	c.client.Call("CreateTaskPushNotificationConfig", hook.config, nil)

	carol, name, config := c.first.AddAgent("carol"), object{"id": task.ID}, object{"taskId": task.ID, "id": "hook"}
	for who, client := range map[string]*driver.Client{
		"another caller":                  carol.Client(c.bob.Handle),
		"the called agent":                c.bob.Client(c.bob.Handle),
		"the caller, under another agent": c.alice.Client(carol.Handle),
	} {
		for method, params := range map[string]object{
			"GetTask": name, "CancelTask": name, "SubscribeToTask": name,
			"SendMessage":                      driver.Immediate(protocol.Ask("intruding").In(task.ID, "")),
			"CreateTaskPushNotificationConfig": hook.config, "ListTaskPushNotificationConfigs": {"taskId": task.ID},
			"GetTaskPushNotificationConfig": config, "DeleteTaskPushNotificationConfig": config,
		} {
			c.Step("%s by %s", method, who)
			answerIs(c.T, client.Try(method, params), http.StatusOK, driver.RequestID, protocol.TaskNotFound)
		}
		c.Step("ListTasks by %s", who)
		listIs(c.T, client.List(object{}))
		listIs(c.T, client.List(object{"contextId": task.ContextID}))
	}
	c.Step("the task, for its own caller")
	listIs(c.T, c.client.List(object{}), task)
	c.pushed(hook, task, request, story())
	inboxIs(c.T, c.bob, "private")
}
