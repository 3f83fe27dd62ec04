package node_test

import (
	"fmt"
	"net/url"
	"testing"

	"waypost/internal/store"
)

// spanning returns a group with a member on each of three nodes, of which none has approved another's agents. Alice's is its home.
func (w *world) spanning(policy string) (g *team, alice, bob, carol *actor) {
	alice, bob, carol = w.node("alpha").agent("alice"), w.node("beta").agent("bob"), w.node("gamma").agent("carol")
	g = alice.found("team", policy)
	alice.bring(g, bob, carol)
	bob.sees(g, 3)
	return g, alice, bob, carol
}

func TestAMajorityAdmitsAMemberAcrossThreeNodes(t *testing.T) {
	each(t, func(w *world) {
		g, alice, bob, carol := w.spanning("majority")
		dave := carol.site.agent("dave")
		dave.do("GET "+g.path, nil).want(404)
		dave.join(g).want(403, "code", "approval_pending")
		alice.site.decide("approve", dave)
		request := dave.do("POST "+g.byHandle+"/join", object{"message": "please"}).want(202)
		bob.await("GET "+g.path+"/requests", "items.0.message", "please")
		bob.vote(g, request, "approve").want(200, "status", "pending")
		bob.do("GET "+g.path+"/requests", nil).want(200, "items.0.approvals", "1", "items.0.you_may_vote", "false")
		carol.vote(g, request, "approve").want(200, "status", "approved")
		dave.sees(g, 4)
		dave.say(g, "thanks").want(201)
		for _, member := range []*actor{alice, bob, carol} {
			member.take().want(200, "payload", "thanks", "sender_handle", dave.handle, "group_id", g.id)
		}
	})
}

func TestAMemberWhoseNodeWasDownGetsEachBroadcastOnce(t *testing.T) {
	each(t, func(w *world) {
		g, alice, bob, carol := w.spanning("closed")
		dave := carol.site.agent("dave")
		alice.bring(g, dave)
		carol.site.stop()
		for i := range 6 {
			[]*actor{alice, bob}[i%2].say(g, i).want(201)
			if i == 2 {
				alice.do("DELETE "+g.path+"/members/"+dave.id, nil).want(204)
			}
		}
		queued := alice.site.admin().do("GET /admin/queue/"+carol.site.Domain.String(), nil)
		events := 0
		for i := 0; queued.at(fmt.Sprint("entries.", i)) != ""; i++ {
			if queued.at(fmt.Sprint("entries.", i, ".kind")) == "event" {
				events++
			}
		}
		if events != 6 {
			w.Errorf("6 broadcasts to two members of one node wait as %d entries", events)
		}
		// A key that its node has replaced since still verifies.
		bob.site.admin().do("POST /admin/node-key", nil).want(201)
		bob.site.offline(func(tx *store.Tx) error { return tx.Do(`UPDATE node_keys SET created_at = created_at - 601000`) })
		carol.site.start()
		alice.site.admin().do("POST /admin/queue/"+carol.site.Domain.String()+"/retry", nil).want(204)
		for i := range 6 {
			carol.take().want(200, "payload", fmt.Sprint(i))
		}
		carol.hasMessages(6)
		dave.hasMessages(3)
		dave.say(g, "x").want(404)
	})
}

func TestReadsAndLeavingWorkWhileTheHomeIsDown(t *testing.T) {
	each(t, func(w *world) {
		g, alice, bob, carol := w.spanning("closed")
		bob.say(g, "before").want(201)
		alice.site.stop()
		bob.do("GET "+g.path+"/members", nil).want(200, "total", "3")
		bob.do("GET "+g.path+"/messages", nil).want(200, "messages.0.payload", "before")
		bob.say(g, "during", "Idempotency-Key", "k").want(503, "code", "home_unreachable", "detail", "~"+alice.site.Domain.String())
		carol.do("DELETE "+g.path+"/members/me", nil).want(204)
		carol.do("GET /groups", nil).want(200, "items", "[]")
		alice.site.start()
		bob.sees(g, 2)
		bob.say(g, "during", "Idempotency-Key", "k").want(201)
		bob.say(g, "during", "Idempotency-Key", "k").want(200)
		alice.hasMessages(2)
		alice.do("DELETE "+g.path, nil).want(204)
		bob.await("GET /groups", "items", "[]")
		if rows := bob.site.rows("things", "members", "records"); rows != 0 {
			w.Errorf("%d rows are left", rows)
		}
	})
}

func TestMembershipAdmitsOnlyTheGroupsTraffic(t *testing.T) {
	each(t, func(w *world) {
		g, alice, bob, carol := w.spanning("closed")
		sent := bob.say(g, "hello").want(201)
		carol.answer(carol.take().at("id"), object{"payload": "aside"}).want(201)
		aside := bob.take().want(200, "payload", "aside", "in_reply_to", sent.at("id"))
		bob.arrives(bob.send(carol, "a stranger's"), "awaiting_approval")
		bob.do("POST /messages", object{"to_agent_id": carol.id, "type": "rine.v1.sender_key_distribution", "encrypted_payload": "AQID"}).want(201)
		carol.take().want(200, "type", "rine.v1.sender_key_distribution")
		bob.arrives(bob.answer(aside.at("id"), object{"payload": "and so on"}).want(201), "awaiting_approval")

		carol.site.decide("reject", bob)
		bob.say(g, "rejected").want(201)
		alice.say(g, "welcome").want(201)
		carol.take().want(200, "payload", "welcome")
	})
}

func TestAnInvitationWaitsForItsAuthorsApproval(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.node("alpha").agent("alice"), w.node("beta").agent("bob")
		g := alice.found("team", "closed", "description", "secret")
		bob.do("GET /groups?handle="+url.QueryEscape(g.handle), nil).want(200, "items", "[]")
		alice.do("POST "+g.path+"/invite", object{"agent_id": bob.handle, "message": "Come"}).want(201)
		bob.site.admin().await("GET /admin/pending", "items.0.handle", alice.handle)
		bob.do("GET /groups/invites", nil).want(200, "items", "[]")
		bob.site.decide("approve", alice)
		bob.await("GET /groups/invites", "items.0.group_id", g.id).want(200, "items.0.message", "Come", "items.0.group_handle", g.handle)
		bob.do("GET "+g.path, nil).want(200, "description", "secret")
		bob.do("POST "+g.path+"/join", nil).want(200)
		bob.do("GET "+g.path+"/members", nil).want(200, "items.0.agent_handle", alice.handle, "items.1.is_own_org", "true")
		bob.do("GET /groups/invites", nil).want(200, "items", "[]")
	})
}

func TestACopyThatHasMissedChangesCatchesUp(t *testing.T) {
	each(t, func(w *world) {
		g, alice, bob, carol := w.spanning("closed")
		dave := bob.site.agent("dave")
		alice.bring(g, dave)
		bob.site.stop()
		alice.do("DELETE "+g.path+"/members/"+dave.id, nil).want(204)
		alice.site.offline(func(tx *store.Tx) error { return tx.Do(`DELETE FROM outbox WHERE lane LIKE '%beta%'`) })
		bob.site.start()
		alice.say(g, "after the gap").want(201)
		bob.take().want(200, "payload", "after the gap")
		bob.sees(g, 3)
		dave.hasMessages(0)

		carol.site.offline(func(tx *store.Tx) error {
			_ = tx.Do(`DELETE FROM leads`)
			return tx.Do(`DELETE FROM members`)
		})
		alice.say(g, "to a node that has forgotten").want(201)
		alice.sees(g, 2)
	})
}

func TestAHomeCannotEnrolAnAgentThatHasNotAsked(t *testing.T) {
	each(t, func(w *world) {
		g, alice, bob, _ := w.spanning("closed")
		victim := bob.site.agent("victim")
		alice.site.offline(func(tx *store.Tx) error {
			_ = tx.Do(`UPDATE things SET revision = revision + 1`) // so that the next change brings a snapshot
			return tx.Do(`INSERT INTO members SELECT thing_id, $1, $2, node, role, joined_at, sought_at FROM members WHERE agent_id = $3`, victim.id, victim.did, bob.id)
		})
		alice.say(g, "spam").want(201)
		bob.take()
		alice.sees(g, 3)
		victim.hasMessages(0)
		victim.do("GET /groups", nil).want(200, "items", "[]")
	})
}

func TestIsolationHoldsAcrossNodes(t *testing.T) {
	each(t, func(w *world) {
		bob, alice := w.pair()
		g := alice.found("sealed", "majority", "isolated", true)
		request := bob.join(g).want(202)
		own := bob.found("own", "open")
		alice.vote(g, request, "approve").want(200, "status", "approved")
		alice.sees(g, 1) // his node has withdrawn him
		bob.join(g).want(409)
		bob.do("DELETE "+own.path, nil).want(204)
		alice.bring(g, bob)
		bob.do("POST /messages", object{"to_handle": bob.site.agent("neighbour").handle, "type": "a.b.c", "payload": 1}).want(403)
		bob.send(alice, "within")
		alice.take()
	})
}
