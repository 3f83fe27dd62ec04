package checks

import (
	"encoding/json"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func taskChecks() []Check {
	return []Check{
		nearAndFar("A2A-4", "a send blocks until the task is completed", sendBlocks),
		nearby("A2A-4", "a send returns the unfinished task if asked to, or at its time limit", sendReturns),
		nearAndFar("A2A-4", "every kind of part reaches the agent and the caller unchanged", keepsParts),
		nearAndFar("A2A-4", "a send ends with the agent's failure, message or refusal", sendEndsOtherwise),
		nearAndFar("A2A-5", "a task that needs input goes on with the caller's next message", takesTurns),
		nearAndFar("A2A-5", "a context holds several tasks, each with its own state", sharesContexts),
	}
}

func sendBlocks(c *call) {
	task := c.exchange(protocol.Ask("question"), progress("thinking"), result("answer"))
	taskIs(c.T, task, completed, "answer")
	trial.Equal(c.T, "the task when it is asked for", c.client.Task(task.ID), task)
	trial.Equal(c.T, "the state on the responder's node", c.bob.Status(task.ID), completed)
}

func sendReturns(c *call) {
	task, request := c.begin("at once")
	taskIs(c.T, task, submitted)
	c.bob.Reply(request, "answer")
	taskIs(c.T, awaitTask(c.T, c.client, task.ID, completed), completed, "answer")

	c.Step("a blocking send that nobody answers in time")
	task = c.client.With("X-A2A-Timeout", "1").Send(driver.Blocking(protocol.Ask("slow")))
	taskIs(c.T, task, submitted)
	c.bob.Reply(c.request("slow"), "late")
	taskIs(c.T, awaitTask(c.T, c.client, task.ID, completed), completed, "late")
}

func keepsParts(c *call) {
	message := protocol.Ask("naïve <text> ☃")
	message.Parts = append(message.Parts,
		protocol.Part{Text: "# Title", MediaType: "text/markdown", Metadata: object{"lang": "en"}},
		protocol.Part{Raw: []byte{0, 0xfb, 0xff, 0xfe}, MediaType: "application/octet-stream", Filename: "four.bin"},
		protocol.Part{URL: c.network.Site(c.T).URL("/never-fetched.pdf"), MediaType: "application/pdf", Filename: "report.pdf"},
		protocol.Part{Data: object{"snake_case": []any{1.5, nil, object{}}}},
		protocol.Part{Data: []any{"a", "list"}},
		protocol.Part{Data: false},
	)
	task := c.exchange(message, driver.Draft{Content: protocol.Content{Payload: protocol.Encode(message.Parts)}})
	var got protocol.Parts
	c.Must(protocol.Decode(c.request(message.Parts[0].Text).Payload, &got))
	trial.Equal(c.T, "the request's payload", got, message.Parts)
	taskIs(c.T, task, completed, message.Parts.Text())
	trial.Equal(c.T, "the artifact", task.Artifacts[0].Parts, message.Parts)
	trial.Equal(c.T, "the history", task.History, []protocol.Turn{message.In(task.ID, task.ContextID)})
}

func sendEndsOtherwise(c *call) {
	c.Step("a failure")
	failure := driver.Draft{Type: protocol.TypeError, Content: protocol.Say("the cause")}
	task := c.exchange(protocol.Ask("fail"), failure)
	taskIs(c.T, task, failed)
	trial.Equal(c.T, "the status message", task.Status.Message.Parts.Text(), "the cause")

	c.Step("a message in place of a task")
	direct := result("just this")
	direct.A2A = protocol.Encode(object{"direct": true})
	var event json.RawMessage
	c.answering("chat", func() { c.client.Call("SendMessage", driver.Blocking(protocol.Ask("chat").In("", "talk")), &event) }, direct)
	holds(c.T, "the result", event, `{"task": null, "message": {"role": "ROLE_AGENT", "contextId": "talk", "parts": [{"text": "just this"}]}}`)

	failure.A2A = protocol.Encode(object{"errorCode": protocol.UnsupportedContent})
	c.answering("refuse", func() {
		errs(c.T, c.client, protocol.UnsupportedContent, "SendMessage", driver.Blocking(protocol.Ask("refuse")))
	}, failure)
}

func historyIs(t *trial.T, task protocol.Task, want ...string) {
	var got []string
	for _, turn := range task.History {
		got = append(got, turn.Role+" "+turn.Parts.Text())
	}
	trial.Equal(t, "the history", got, want)
}

func takesTurns(c *call) {
	asked := c.exchange(protocol.Ask("book a table"), question("for how many?"))
	taskIs(c.T, asked, inputRequired)
	trial.Equal(c.T, "the status message", asked.Status.Message.Parts.Text(), "for how many?")
	errs(c.T, c.client, protocol.InvalidParams, "SendMessage", driver.Immediate(protocol.Ask("astray").In(asked.ID, "another-context")))
	errs(c.T, c.client, protocol.TaskNotFound, "SendMessage", driver.Immediate(protocol.Ask("invented").In(protocol.NewID(), "")))

	c.Step("the second turn")
	task := c.exchange(protocol.Ask("two").In(asked.ID, ""), result("booked"))
	trial.Equal(c.T, "the task and its context", []string{task.ID, task.ContextID}, []string{asked.ID, asked.ContextID})
	taskIs(c.T, task, completed, "booked")
	inboxIs(c.T, c.bob, "book a table", "two")
	history := []string{"ROLE_USER book a table", "ROLE_AGENT for how many?", "ROLE_USER two"}
	historyIs(c.T, task, history...)
	for length, want := range [][]string{nil, history[2:], history[1:]} {
		c.Step("a historyLength of %d", length)
		var shortened protocol.Task
		c.client.Call("GetTask", object{"id": task.ID, "historyLength": length}, &shortened)
		historyIs(c.T, shortened, want...)
	}
	errs(c.T, c.client, protocol.UnsupportedOperation, "SendMessage", driver.Immediate(protocol.Ask("too late").In(task.ID, "")))
}

func sharesContexts(c *call) {
	const chosen = "the caller's own context"
	waiting := c.client.Send(driver.Immediate(protocol.Ask("first").In("", chosen)))
	done := c.exchange(protocol.Ask("second").In("", chosen), result("answer"))
	taskIs(c.T, done, completed, "answer")
	taskIs(c.T, c.client.Task(waiting.ID), submitted)
	for _, task := range []protocol.Task{waiting, done} {
		trial.Equal(c.T, "the context for the caller and for the agent", []string{task.ContextID, c.bob.Context(task.ID)}, []string{chosen, chosen})
	}
	c.Step("tasks that name no context")
	if one, other := c.client.Begin("third").ContextID, c.client.Begin("fourth").ContextID; one == other || one == chosen {
		c.Failf("they are in the contexts %q and %q, want a new one each", one, other)
	}
}
