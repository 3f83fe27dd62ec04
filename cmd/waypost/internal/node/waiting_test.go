package node_test

import (
	"strings"
	"sync"
	"testing"
	"time"
)

// revokedDuring makes a call with a new key of a's. Once begun has returned, the key is revoked and then runs.
func (a *actor) revokedDuring(route string, body any, begun, then func()) *reply {
	admin := a.site.admin()
	worker := admin.issue(object{"target_agent_id": a.handle})
	var calling sync.WaitGroup
	defer calling.Wait()
	answered := make(chan *reply, 1)
	calling.Go(func() {
		defer close(answered)
		answered <- worker.do(route, body, "A2A-Version", "1.0")
	})
	begun()
	time.Sleep(500 * time.Millisecond) // a quick answer is spared the second check
	admin.do("DELETE /api/keys/"+worker.id, nil).want(200)
	then()
	return <-answered
}

func TestALongPollTakesNothingForAKeyThatWasRevokedMeanwhile(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		for route, body := range map[string]object{
			"POST /agents/me/inbox/pull":      {"wait_sec": 50, "lease_sec": 3600},
			"POST /api/agents/bob/inbox/pull": {"timeout": 50, "visibility_timeout": 300},
		} {
			// A pull that has not begun when its key is revoked is refused too.
			bob.revokedDuring(route, body, func() {}, func() { alice.send(bob, route) }).want(401)
			bob.take().want(200, "payload", route)
		}
	})
}

func TestASendThatWaitsShowsNoReplyToAKeyThatWasRevokedMeanwhile(t *testing.T) {
	near(t, func(w *world, alice, bob *actor) {
		ask := func(route string, body any) *reply {
			var id string
			answer := alice.revokedDuring(route, body,
				func() { id = bob.take().want(200).at("id") },
				func() { bob.answer(id, object{"payload": "a secret"}).want(201) })
			if strings.Contains(string(answer.raw), "a secret") {
				w.Errorf("%s gave the reply away", route)
			}
			return answer
		}
		turn := object{"message": userMessage("x")}
		ask("POST /a2a/"+bob.handle, rpc("SendMessage", turn)).want(401)
		ask("POST /a2a/"+bob.handle+"/message:send", turn).want(401)
		ask("POST /messages/sync", object{"to_handle": bob.handle, "type": "a.b.c", "payload": "?"}).want(200, "message.payload", "?", "reply", "null")
	})
}
