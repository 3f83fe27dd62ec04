package node_test

import (
	"strings"
	"testing"
)

func TestAnAdministratorSeesAndDropsWhatWaits(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		alice.arrives(alice.send(bob, 0), "delivered")
		bob.take()
		bob.site.stop()
		sent := []*reply{alice.send(bob, "secret 1"), alice.send(bob, "secret 2"), alice.send(bob, "secret 3")}
		admin, queue := alice.site.admin(), "/admin/queue/"+strings.ToUpper(bob.site.Domain.String())
		admin.await("GET "+queue, "attempts.0.delivered", "0").want(200, "attempts.0.error", "~cannot reach")
		admin.do("GET /admin/queue", nil).want(200, "items.0.host", bob.site.Domain.String(), "items.0.waiting", "3", "items.0.last_error", "~cannot reach")
		backlog := admin.do("GET "+queue, nil).want(200, "entries.#", "3", "entries.1.message_id", sent[1].at("id"), "entries.1.from", alice.did)
		if strings.Contains(string(backlog.raw), "secret") {
			w.Errorf("it shows content: %s", backlog.raw)
		}
		second := backlog.at("entries.1.number")
		admin.do("GET "+queue+"?after="+second, nil).want(200, "entries.#", "1")
		admin.do("GET /admin/queue/other.example", nil).want(404)

		admin.do("POST "+queue+"/drop", `{"numbers":[`+second+`]}`).want(200, "dropped", "1")
		alice.take().want(200, "payload.code", "dropped", "payload.message_id", sent[1].at("id"))
		bob.site.start()
		bob.take().want(200, "payload", "secret 1")
		bob.take().want(200, "payload", "secret 3")
	})
}

func TestRetryAndDropReachWhatIsHeld(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.node("alpha").agent("alice"), w.node("beta").agent("bob")
		admin, queue := alice.site.admin(), "/admin/queue/"+bob.site.Domain.String()
		first, second := alice.send(bob, 1), alice.send(bob, 2)
		alice.arrives(second, "awaiting_approval")
		admin.do("GET /admin/queue", nil).want(200, "items.0.held", "2", "items.0.last_error", "")
		admin.do("POST "+queue+"/retry", nil).want(204)
		admin.do("POST "+queue+"/drop", object{"all": true}).want(200, "dropped", "2")
		alice.arrives(first, "failed")
		// Attempts follow one another, so once this is answered none is still under way with what was dropped.
		alice.arrives(alice.send(bob, 3), "awaiting_approval")
		bob.site.decide("approve", alice)
		bob.take().want(200, "payload", "3")
	})
}
