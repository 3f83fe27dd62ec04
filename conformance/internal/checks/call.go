package checks

import (
	"fmt"
	"net/http"
	"slices"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

type object = protocol.Object

// call is what a check of A2A starts with: Alice with a client for Bob, who answers through the native API.
// They are on the same node, or on two nodes of which Bob's has approved her.
type call struct {
	*pair
	network *peer.Network
	client  *driver.Client
	far     bool
}

func newCall(t *trial.T, network *peer.Network, first, second *driver.Node) *call {
	c := &call{pair: newPair(t, first, second), network: network, far: first != second}
	if c.client = c.alice.Client(c.bob.Handle); c.far {
		c.second.Approve(c.alice.DID)
	}
	return c
}

// request waits until Bob has the request with a text.
func (c *call) request(text string) driver.Message { return received(c.T, c.bob, text) }

// begin has Alice begin a task, and returns it with its request as Bob got it.
func (c *call) begin(text string) (protocol.Task, driver.Message) {
	return c.client.Begin(text), c.request(text)
}

// answering runs a send that blocks, while Bob answers the request with a text.
func (c *call) answering(text string, send func(), answers ...driver.Draft) {
	c.Together(2, func(i int) {
		if i == 0 {
			send()
			return
		}
		request := c.request(text)
		for _, answer := range answers {
			c.bob.ReplyDraft(request, answer)
		}
	})
}

// exchange sends a message, and returns the task with which the send ends once Bob has given his answers.
func (c *call) exchange(message protocol.Turn, answers ...driver.Draft) (task protocol.Task) {
	c.answering(message.Parts[0].Text, func() { task = c.client.Send(driver.Blocking(message)) }, answers...)
	return task
}

func result(text string) driver.Draft { return driver.Draft{Content: protocol.Say(text)} }

func progress(text string) driver.Draft {
	return driver.Draft{Content: protocol.Say(text), Type: protocol.TypeUpdate}
}

func question(text string) driver.Draft {
	return driver.Draft{Content: protocol.Say(text), Status: inputRequired}
}

// piece returns a part of the artifact "report". Flags are the fields that are true of it.
func piece(text string, flags ...string) driver.Draft {
	d, artifact := result(text), object{"artifactId": "report"}
	for _, flag := range flags {
		artifact[flag] = true
	}
	d.Artifact = protocol.Encode(artifact)
	return d
}

// taskIs requires a task's state, in a conversation's terms, and the texts of its artifacts.
func taskIs(t *trial.T, task protocol.Task, state string, results ...string) {
	trial.Equal(t, "the task's state", task.Status.State, protocol.TaskState(state))
	trial.Equal(t, "the task's results", task.Results(), results)
}

// awaitTask waits until a task is in a state, and returns it.
func awaitTask(t *trial.T, client *driver.Client, id, state string) (task protocol.Task) {
	t.Await("the task is "+protocol.TaskState(state), func() bool {
		task = client.Task(id)
		return task.Status.State == protocol.TaskState(state)
	})
	return task
}

// answerIs requires a JSON-RPC response with a status and an id, and with an error code unless that is 0.
func answerIs(t *trial.T, response *protocol.Response, status int, id string, code int) {
	var answer protocol.RPCAnswer
	if response.Status != status || protocol.Decode(response.Body, &answer) != nil || !answer.Answers(id) || answer.Error.Code != code {
		t.Failf("%s, want %d with the id %s and the error code %d", response, status, id, code)
	}
}

// errs requires a call to get an error of the protocol.
func errs(t *trial.T, client *driver.Client, code int, method string, params object) {
	t.Step("%s with %.200s", method, protocol.Encode(params))
	answerIs(t, client.Try(method, params), http.StatusOK, driver.RequestID, code)
}

// holds requires JSON to match a pattern, which is formatted with args. An object may have
// more fields than its pattern, but none that the pattern gives as null.
func holds(t *trial.T, what string, data []byte, pattern string, args ...any) {
	var got, want any
	pattern = fmt.Sprintf(pattern, args...)
	t.Must(protocol.Decode([]byte(pattern), &want))
	if protocol.Decode(data, &got) != nil || !matches(got, want) {
		t.Failf("%s is %.900s, want it to hold %s", what, data, protocol.Encode(want))
	}
}

func matches(got, want any) bool {
	switch want := want.(type) {
	case object:
		fields, isObject := got.(object)
		for name, field := range want {
			if !matches(fields[name], field) {
				return false
			}
		}
		return isObject
	case []any:
		list, isList := got.([]any)
		return isList && slices.EqualFunc(list, want, matches)
	}
	return got == want
}
