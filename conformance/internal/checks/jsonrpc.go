package checks

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func rpcChecks() []Check {
	return []Check{
		nearby("A2A-3", "echoes every legal JSON-RPC id as it was sent", echoesIDs),
		nearby("A2A-3", "answers each request of a JSON-RPC batch", answersBatches),
		nearby("A2A-3", "acts on a notification, and does not answer it", takesNotifications),
		nearby("A2A-3", "gives a faulty call its standard error, and begins no task", refusesCalls),
	}
}

func rpc(id, method string) string {
	return fmt.Sprintf(`{"jsonrpc": "2.0", "id": %s, "method": %q, "params": {}}`, id, method)
}

// notification returns a send without an id. It would block if it were a request.
func notification(text string) string {
	return string(protocol.Encode(object{"jsonrpc": "2.0", "method": "SendMessage", "params": driver.Blocking(protocol.Ask(text))}))
}

func batchOf(requests ...string) string { return "[" + strings.Join(requests, ",") + "]" }

func echoesIDs(c *call) {
	for _, id := range []string{`1`, `0`, `-7`, `1.5`, `1e3`, `9007199254740993`, `18446744073709551616`, `"1"`, `""`, `"é \" ☃"`, `null`} {
		c.Step("the id %s", id)
		answerIs(c.T, c.client.Post(rpc(id, "ListTasks")), http.StatusOK, id, 0)
		answerIs(c.T, c.client.Post(rpc(id, "Unheard")), http.StatusOK, id, protocol.MethodNotFound)
	}
}

func answersBatches(c *call) {
	var answers []protocol.RPCAnswer
	c.Must(c.client.Post(batchOf(rpc(`1`, "ListTasks"), notification("batched"), rpc(`"1"`, "Unheard"), `7`, rpc(`2`, "GetTask"))).Into(&answers))
	want := map[string]int{`1`: 0, `"1"`: protocol.MethodNotFound, `null`: protocol.InvalidRequest, `2`: protocol.InvalidParams}
	trial.Equal(c.T, "the number of answers", len(answers), len(want))
	for id, code := range want {
		if !slices.ContainsFunc(answers, func(a protocol.RPCAnswer) bool { return a.Answers(id) && a.Error.Code == code }) {
			c.Failf("no answer has the id %s and the error code %d: %s", id, code, protocol.Encode(answers))
		}
	}
	c.request("batched")

	c.Step("the largest batch")
	const limit = 100
	var requests []string
	for _, id := range numbers(limit + 1) {
		requests = append(requests, rpc(id, "Unheard"))
	}
	c.Must(c.client.Post(batchOf(requests[:limit]...)).Into(&answers))
	trial.Equal(c.T, "the number of answers", len(answers), limit)
	c.Step("one request more")
	answerIs(c.T, c.client.Post(batchOf(requests...)), http.StatusOK, "null", protocol.InvalidRequest)
}

func takesNotifications(c *call) {
	for _, body := range []string{notification("alone"), batchOf(notification("first"), notification("second")), `{"jsonrpc": "2.0", "method": "Unheard"}`} {
		if response := c.client.Post(body); !response.OK() || len(response.Body) > 0 {
			c.Failf("%s, want a success without a body for %s", response, body)
		}
	}
	for _, text := range []string{"alone", "first", "second"} {
		c.request(text)
	}
}

func refusesCalls(c *call) {
	for _, bad := range []struct {
		body, id string
		code     int
	}{
		{`{"jsonrpc": "2.0", "id": 1, "method"`, "null", protocol.ParseError},
		{`[]`, "null", protocol.InvalidRequest},
		{`"ListTasks"`, "null", protocol.InvalidRequest},
		{rpc(`{}`, "ListTasks"), "null", protocol.InvalidRequest},
		{`{"jsonrpc": "1.0", "id": 1, "method": "ListTasks"}`, "1", protocol.InvalidRequest},
		{`{"jsonrpc": "2.0", "id": 1}`, "1", protocol.InvalidRequest},
		{rpc(`1`, "SendMessage"), "1", protocol.InvalidParams},
	} {
		c.Step("the body %s", bad.body)
		answerIs(c.T, c.client.Post(bad.body), http.StatusOK, bad.id, bad.code)
	}
	for _, spoil := range []func(*protocol.Turn){
		func(m *protocol.Turn) { m.ID = "" },
		func(m *protocol.Turn) { m.Role = "" },
		func(m *protocol.Turn) { m.Parts = protocol.Parts{} },
		func(m *protocol.Turn) { m.Parts = protocol.Parts{{}} },
		func(m *protocol.Turn) { m.Parts[0].Data = "a second kind" },
	} {
		message := protocol.Ask("faulty")
		spoil(&message)
		errs(c.T, c.client, protocol.InvalidParams, "SendMessage", driver.Immediate(message))
	}
	sound := driver.Immediate(protocol.Ask("sound"))
	errs(c.T, c.client.With("A2A-Version", "99.0"), protocol.UnsupportedVersion, "SendMessage", sound)
	c.Step("a call without a credential")
	answerIs(c.T, c.client.With("Authorization", "").Try("SendMessage", sound), http.StatusUnauthorized, driver.RequestID, protocol.ServerError)
	c.Step("a call to an unknown handle")
	answerIs(c.T, c.alice.Client("no-"+c.bob.Handle).Try("SendMessage", sound), http.StatusNotFound, driver.RequestID, protocol.ServerError)

	c.Step("a sound call")
	c.client.Send(sound)
	inboxIs(c.T, c.bob, "sound")
}
