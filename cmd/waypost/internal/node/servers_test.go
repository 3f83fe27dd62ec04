package node_test

import (
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"waypost/internal/store/storetest"
	"waypost/internal/testenv"
)

// serverCall is one JSON-RPC call to an A2A server that a test plays.
type serverCall struct {
	*reply
	out     http.ResponseWriter
	request *http.Request
}

func (c serverCall) result(result string) { fmt.Fprintf(c.out, `{"result":%s}`, result) }

func (c serverCall) stream(results ...string) {
	c.out.Header().Set("Content-Type", "text/event-stream")
	for _, result := range results {
		fmt.Fprintf(c.out, "data: {\"result\":%s}\n\n", result)
	}
	_ = http.NewResponseController(c.out).Flush()
}

// played puts a server behind bob, and returns alice, who calls him.
func played(t *testing.T, streaming bool, serve func(serverCall)) (alice, bob *actor) {
	t.Parallel()
	w := newWorld(t, storetest.SQLite)
	alice, bob = w.pair()
	s := w.stranger()
	s.publish("/.well-known/agent-card.json", object{
		"name": "Played", "capabilities": object{"streaming": streaming}, "supportedInterfaces": []object{{"url": "/rpc", "protocolBinding": "JSONRPC"}},
	})
	s.publish("/rpc", http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		call := serverCall{&reply{}, out, r}
		call.raw, _ = io.ReadAll(r.Body)
		serve(call)
	}))
	w.Cleanup(bob.front("http://"+s.host, nil))
	return alice, bob
}

func serversTask(state string, fields ...string) string {
	return `{"id":"t","status":{"state":"TASK_STATE_` + state + `"}` + strings.Join(append([]string{""}, fields...), ",") + `}`
}

func opening(state string) string { return `{"task":` + serversTask(state) + `}` }

const (
	pong      = `"artifacts":[{"artifactId":"a","parts":[{"text":"pong"}]}]`
	firstText = "result.task.artifacts.0.parts.0.text"
	taskState = "result.task.status.state"
)

func TestOneFailedOrHungReadDoesNotFailATask(t *testing.T) {
	var reads atomic.Int32
	alice, bob := played(t, false, func(c serverCall) {
		if c.request.Header.Get("A2A-Extensions") != "urn:needed" {
			fmt.Fprint(c.out, `{"error":{"code":-32008,"message":"an extension is required"}}`)
			return
		}
		if c.at("method") == "SendMessage" {
			c.result(opening("WORKING"))
			return
		}
		switch reads.Add(1) {
		case 1:
			c.out.WriteHeader(http.StatusInternalServerError)
		case 2:
			fmt.Fprint(c.out, `{"error":{"code":-32603,"message":"oops"}}`)
		case 3:
			c.out.WriteHeader(http.StatusUnauthorized)
		case 4:
			panic(http.ErrAbortHandler)
		case 5:
			<-c.request.Context().Done()
		default:
			c.result(serversTask("COMPLETED", pong))
		}
	})
	alice.ask(bob, "ping", nil, "A2A-Extensions", "urn:needed").want(200, taskState, "TASK_STATE_COMPLETED", firstText, "pong")
}

func TestATaskThatIsGivenUpIsCanceledAtItsServer(t *testing.T) {
	canceled := make(chan string, 1)
	alice, bob := played(t, false, func(c serverCall) {
		switch c.at("method") {
		case "SendMessage":
			c.result(opening("WORKING"))
		case "CancelTask":
			canceled <- c.at("params.id")
			c.result(serversTask("CANCELED"))
		default:
			fmt.Fprint(c.out, `{"error":{"code":-32004,"message":"tasks cannot be read"}}`)
		}
	})
	alice.ask(bob, "ping", nil).want(200, taskState, "TASK_STATE_FAILED", "result.task.status.message.parts.0.text", "tasks cannot be read")
	if id := <-canceled; id != "t" {
		t.Errorf("%q was canceled", id)
	}
}

func TestWorkThatARestoreHasCutOffIsCanceledAtItsServer(t *testing.T) {
	for name, noted := range map[string]bool{"the node knows the server's task": true, "it has forgotten that": false} {
		t.Run(name, func(t *testing.T) {
			events := make(chan string, 3)
			var canceled atomic.Bool
			var calls atomic.Int32
			alice, bob := played(t, true, func(c serverCall) {
				switch c.at("method") {
				case "CancelTask":
					canceled.Store(true)
					c.result(serversTask("CANCELED"))
				case "GetTask":
					c.result(serversTask("WORKING"))
				default:
					own := events
					if calls.Add(1) > 1 {
						own = nil
					}
					for {
						select {
						case event := <-own:
							c.stream(event)
						case <-c.request.Context().Done():
							return
						}
					}
				}
			})
			w, id := bob.site.w, alice.begin(bob, "ping")
			say := func(text string) {
				events <- `{"artifactUpdate":{"taskId":"t","append":true,"artifact":{"artifactId":"a","parts":[{"text":"` + text + `"}]}}}`
			}
			arrives := func(text string) {
				say(text)
				w.until("result.artifacts.0.parts."+text+".text", text, func() *reply { return alice.call(bob, "GetTask", object{"id": id}) })
			}
			bob.await("GET /agents/me/messages?status=delivered", "total", "1")
			backup := bob.site.backup()
			if arrives("0"); noted {
				backup = bob.site.backup()
			}
			arrives("1")
			bob.site.restore(backup, w.engine)
			say("2")
			alice.awaitTask(bob, id, "FAILED")
			testenv.Eventually(t, "the server is told", canceled.Load)
		})
	}
}

func TestTasksAreHeldWhileTheServerRefusesTheCredential(t *testing.T) {
	var valid atomic.Bool
	alice, bob := played(t, false, func(c serverCall) {
		if !valid.Load() {
			c.out.WriteHeader(http.StatusUnauthorized)
			return
		}
		c.result(`{"task":` + serversTask("COMPLETED", pong) + `}`)
	})
	id := alice.begin(bob, "ping")
	alice.waitsFor(bob, id, "server_unauthorized").want(200, statusText, "~refuses the credential")
	valid.Store(true)
	alice.awaitTask(bob, id, "COMPLETED").want(200, "result.artifacts.0.parts.0.text", "pong")
}

func TestAServersRetryAfterIsWaitedOut(t *testing.T) {
	var until atomic.Pointer[time.Time]
	alice, bob := played(t, false, func(c serverCall) {
		if until.CompareAndSwap(nil, new(time.Now().Add(time.Second))) {
			c.out.Header().Set("Retry-After", "1")
			c.out.WriteHeader(http.StatusTooManyRequests)
			return
		}
		if early := time.Until(*until.Load()); early > 0 {
			t.Errorf("it was called %s too early", early)
		}
		c.result(`{"task":` + serversTask("COMPLETED", pong) + `}`)
	})
	alice.ask(bob, "ping", nil).want(200, firstText, "pong")
}

func TestAStreamThatStallsIsFinishedByReading(t *testing.T) {
	alice, bob := played(t, true, func(c serverCall) {
		if c.at("method") == "GetTask" {
			c.result(serversTask("COMPLETED", `"artifacts":[{"artifactId":"a","parts":[{"text":"po"},{"text":"ng"}]}]`))
			return
		}
		c.stream(opening("WORKING"), `{"artifactUpdate":{"taskId":"t","artifact":{"artifactId":"a","parts":[{"text":"po"}]}}}`)
		<-c.request.Context().Done()
	})
	alice.ask(bob, "ping", nil).want(200, taskState, "TASK_STATE_COMPLETED", "result.task.artifacts.0.parts", `[{"text":"po"},{"text":"ng"}]`)
}

func TestAServersWordsAreNeitherCutShortNorGivenToAnotherSpeaker(t *testing.T) {
	said := func(role, text string) string {
		return `{"messageId":"` + text + `","role":"ROLE_` + role + `","parts":[{"text":"` + text + `"}]}`
	}
	status := func(state, message string) string {
		return `{"statusUpdate":{"taskId":"t","status":{"state":"TASK_STATE_` + state + `","message":` + message + `}}}`
	}
	alice, bob := played(t, true, func(c serverCall) {
		switch c.at("params.message.parts.0.text") {
		case "tokens":
			c.stream(`{"message":`+said("AGENT", "po")+`}`, `{"message":`+said("AGENT", "ng")+`}`)
		case "repeated":
			c.stream(status("SUBMITTED", c.at("params.message")), status("COMPLETED", said("AGENT", "pong")))
		case "history":
			c.stream(`{"task":` + serversTask("COMPLETED", `"history":[`+c.at("params.message")+","+said("AGENT", "pong")+"]") + `}`)
		case "stateless":
			c.stream(`{"task":{"id":"t","status":{}}}`, status("COMPLETED", said("AGENT", "pong")))
		case "unstored":
			c.stream(status("AUTH_REQUIRED", said("AGENT", "log in")))
		default:
			fmt.Fprint(c.out, `{"error":{"code":-32001,"message":"no such task"}}`)
		}
	})
	alice.ask(bob, "tokens", nil).want(200, "result.message.parts", `[{"text":"po"},{"text":"ng"}]`)
	for _, text := range []string{"repeated", "history", "stateless"} {
		alice.ask(bob, text, nil).want(200, taskState, "TASK_STATE_COMPLETED", "result.task.history.#", "2", "result.task.history.0.role", "ROLE_USER",
			"result.task.history.1.role", "ROLE_AGENT", "result.task.history.1.parts.0.text", "pong")
	}
	id := alice.ask(bob, "unstored", nil).want(200, taskState, "TASK_STATE_AUTH_REQUIRED").at("result.task.id")
	bob.await("GET /agents/me/messages?status=unread", "total", "0")
	alice.awaitTask(bob, id, "AUTH_REQUIRED").want(200, statusText, "log in")
	alice.call(bob, "SendMessage", object{"message": userMessage("stateless", "taskId", id)}).want(200, taskState, "TASK_STATE_COMPLETED")
}
