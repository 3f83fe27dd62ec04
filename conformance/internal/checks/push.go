package checks

import (
	"encoding/json"
	"io"
	"net/http"
	"slices"
	"sync"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func pushChecks() []Check {
	return []Check{
		nearAndFar("A2A-9", "pushes a task's events in order, with their credentials, past a failure", pushesEvents),
		nearby("A2A-9", "keeps, lists and deletes a task's push configurations", keepsPushConfigs),
	}
}

// webhook takes push notifications at the scripted peer, and fails the check for one without its credentials.
type webhook struct {
	config object

	mu     sync.Mutex
	outage int      // how many more requests get 503
	bodies []string // each once, since an event may be repeated
}

func (c *call) webhook(id string, outage int) *webhook {
	hook, token, credentials := &webhook{outage: outage}, protocol.NewID(), protocol.NewID()
	address := c.network.Site(c.T).Offer(func(w http.ResponseWriter, r *http.Request) {
		got := []string{r.Method, r.Header.Get("Authorization"), r.Header.Get("X-A2A-Notification-Token"), r.Header.Get("A2A-Notification-Token")}
		if want := []string{http.MethodPost, "Bearer " + credentials, token, token}; !slices.Equal(got, want) {
			c.Errorf("a notification's method, Authorization and tokens are %q, want %q", got, want)
		}
		if body, err := io.ReadAll(io.LimitReader(r.Body, protocol.MaxBatchBytes)); err != nil || !hook.take(string(body)) {
			unavailable()(w, r)
		}
	})
	hook.config = object{"id": id, "url": address, "token": token, "authentication": object{"scheme": "Bearer", "credentials": credentials}}
	return hook
}

func (h *webhook) take(body string) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.outage--; h.outage < 0 && !slices.Contains(h.bodies, body) {
		h.bodies = append(h.bodies, body)
	}
	return h.outage < 0
}

func (h *webhook) taken() []string {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.bodies)
}

// pushed has Bob give all his answers, and requires a webhook to get their events and no others.
func (c *call) pushed(hook *webhook, task protocol.Task, request driver.Message, beats []beat) {
	var got, want []string
	for _, b := range beats {
		c.bob.ReplyDraft(request, b.answer)
		want = append(want, b.event)
	}
	c.Await("the webhook has the last event", func() bool {
		got = nil
		for _, body := range hook.taken() {
			got = append(got, describe(c.T, []byte(body), task))
		}
		return slices.Contains(got, want[len(want)-1])
	})
	trial.Equal(c.T, "what was pushed", got, want)
}

func pushesEvents(c *call) {
	hook := c.webhook("sent", 1)
	task := c.client.Send(object{"message": protocol.Ask("write"), "configuration": object{"returnImmediately": true, "taskPushNotificationConfig": hook.config}})
	c.pushed(hook, task, c.request("write"), story())
}

func keepsPushConfigs(c *call) {
	task, request := c.begin("write")
	kept, deleted := c.webhook("kept", 0), c.webhook("deleted", 0)
	var answer json.RawMessage
	for _, hook := range []*webhook{deleted, kept} {
		hook.config["taskId"] = task.ID
		c.client.Call("CreateTaskPushNotificationConfig", hook.config, nil)
		c.client.Call("GetTaskPushNotificationConfig", object{"taskId": task.ID, "id": hook.config["id"]}, &answer)
		holds(c.T, "the configuration", answer, "%s", protocol.Encode(hook.config))
	}
	name := object{"taskId": task.ID, "id": "deleted"}
	for range 2 {
		c.client.Call("DeleteTaskPushNotificationConfig", name, nil)
	}
	errs(c.T, c.client, protocol.TaskNotFound, "GetTaskPushNotificationConfig", name)

	c.Step("after one is deleted")
	c.client.Call("ListTaskPushNotificationConfigs", object{"taskId": task.ID}, &answer)
	holds(c.T, "the list", answer, `{"configs": [{"id": "kept"}]}`)
	c.pushed(kept, task, request, story())
	trial.Equal(c.T, "what the deleted one got", deleted.taken(), nil)
}
