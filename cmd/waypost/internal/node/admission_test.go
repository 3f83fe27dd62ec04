package node_test

import (
	"fmt"
	"testing"

	"waypost/cmd/waypost/internal/node"
	"waypost/internal/store"
	"waypost/internal/testenv"
)

func TestAStrangerIsHeldByItsOwnNodeUntilApproved(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		carol := alice.site.agent("carol")
		var held []*reply
		for n := range 5 {
			held = append(held, carol.send(bob, n))
		}
		carol.arrives(held[4], "awaiting_approval").want(200, "delivery.detail", "~awaits an administrator's approval at beta")
		bob.site.admin().do("GET /admin/pending", nil).want(200, "items.#", "1", "items.0.handle", carol.handle, "items.0.agent_id", carol.id)

		alice.send(bob, "not held up")
		bob.take().want(200, "payload", "not held up")
		bob.hasMessages(1)

		bob.site.decide("approve", carol)
		for n, sent := range held {
			bob.take().want(200, "payload", fmt.Sprint(n), "id", sent.at("id"), "conversation_id", sent.at("conversation_id"))
		}
		carol.arrives(held[4], "delivered")
		bob.site.admin().do("GET /admin/pending", nil).want(200, "items", "[]")
	})
}

func TestARejectionComesBackWithItsReason(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.node("alpha").agent("alice"), w.node("beta").agent("bob")
		sent := alice.send(bob, 1)
		alice.arrives(sent, "awaiting_approval")
		bob.site.admin().do("POST /api/agents/"+alice.handle+"/reject", object{"reason": "No <b>sales</b>"}).want(200, "registration_status", "rejected")
		notice := alice.take().want(200, "notice", "true", "type", "rine.v1.error", "in_reply_to", sent.at("id"),
			"payload.code", "sender_rejected", "payload.detail", "~No <b>sales</b>", "conversation_status", "rejected")
		alice.answer(notice.at("id"), object{"payload": 1}).want(409)
		alice.do("GET /api/messages/"+sent.at("id")+"/status", nil).want(200, "status", "failed", "delivery.code", "sender_rejected")
		bob.hasMessages(0)

		bob.site.decide("approve", alice)
		alice.send(bob, "second chance")
		bob.take().want(200, "payload", "second chance")
	})
}

func TestAnswersNeedNoApprovalAndGiveNoRight(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		bob.arrives(bob.send(alice, "unasked"), "awaiting_approval")
		alice.send(bob, "question")
		question := bob.take()
		bob.answer(question.at("id"), object{"payload": "answer"}).want(201)
		alice.take().want(200, "payload", "answer", "in_reply_to", question.at("id"))
		bob.arrives(bob.send(alice, "still unasked"), "awaiting_approval")
		alice.hasMessages(1)
	})
}

func TestAnAnswerCannotBeFaked(t *testing.T) {
	each(t, func(w *world) {
		bob, s, sam := w.approvedStranger()
		eve, theirs := s.agent("eve"), bob.send(sam, "private").at("conversation_id")
		invented, intruding, hijacking := item(eve, bob, 1), item(eve, bob, 2), item(sam, bob, 3)
		invented["conversation"].(object)["initiator"] = bob.did
		intruding["conversation"] = object{"id": theirs, "initiator": bob.did}
		hijacking["conversation"] = object{"id": theirs, "initiator": sam.did}
		s.node(bob.site).deliver(invented, intruding, hijacking).want(200,
			"verdicts.0.code", "conversation_not_found", "verdicts.1.code", "conversation_not_found", "verdicts.2.code", "conversation_not_found")
		bob.hasMessages(0)
	})
}

func TestEachOrganisationDecidesForItself(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		acme := bob.site.org("acme")
		carol := acme.add("carol")
		sent := alice.send(carol, "hello")
		alice.arrives(sent, "awaiting_approval")
		bob.site.org("other").do("GET /admin/pending", nil).want(200, "items", "[]")
		acme.do("GET /admin/pending", nil).want(200, "items.0.org", "acme")
		acme.decide(alice, "approve")
		carol.take().want(200, "payload", "hello", "recipient_handle", "carol@acme."+bob.site.Domain.String())
		acme.decide(alice, "reject")
		alice.send(bob, "still welcome")
		bob.take().want(200, "payload", "still welcome")
	})
}

func (a *actor) decide(on *actor, verb string) {
	a.site.w.Helper()
	a.do("POST /api/agents/"+on.handle+"/"+verb, nil).want(200)
}

func TestDomainRulesChangeWhileRunning(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.node("alpha").agent("alice"), w.node("beta").agent("bob")
		admin, rule := bob.site.admin(), "/admin/domains/"+alice.site.Domain.String()
		// Neither the bare name nor the parent domain is an exact match.
		admin.do("PUT /admin/domains/alpha.localhost", object{"rule": "allow"}).want(200)
		admin.do(fmt.Sprint("PUT /admin/domains/localhost:", alice.site.Domain.Port()), object{"rule": "allow"}).want(200)
		alice.arrives(alice.send(bob, "held"), "awaiting_approval")

		admin.do("PUT "+rule, object{"rule": "allow"}).want(200)
		bob.take().want(200, "payload", "held")
		alice.site.agent("carol").send(bob, "at once")
		bob.take().want(200, "payload", "at once")

		admin.do("DELETE "+rule, nil).want(204)
		admin.do("DELETE "+rule, nil).want(404)
		dave := alice.site.agent("dave")
		held := dave.send(bob, "held again")
		dave.arrives(held, "awaiting_approval")

		admin.do("PUT "+rule, object{"rule": "block"}).want(200)
		admin.do("GET /admin/pending", nil).want(200, "items", "[]")
		dave.arrives(held, "failed").want(200, "delivery.code", "domain_blocked")
		alice.arrives(alice.send(bob, "approved, but blocked"), "failed")
		bob.hasMessages(2)
	})
}

func TestApprovalRequiredOutranksAnAllowedDomain(t *testing.T) {
	each(t, func(w *world) {
		alice := w.node("alpha").agent("alice")
		allow := func(s *node.Settings) { s.AllowDomains = []string{" other.test, " + alice.site.Domain.String()} }
		open := w.node("open", allow).agent("bob")
		alice.arrives(alice.send(open, 1), "delivered")
		open.site.admin().do("DELETE /admin/domains/other.test", nil).want(409, "detail", "~--allow-domain")

		strict := w.node("strict", allow, func(s *node.Settings) { s.Registration = "Approval_Required" }).agent("bob")
		alice.arrives(alice.send(strict, 1), "awaiting_approval")
		local := strict.site.register("newcomer")
		local.post(strict).want(403, "error", "REGISTRATION_PENDING")
		strict.post(local).want(404, "error", "RECIPIENT_NOT_FOUND")
		strict.site.nobody().do("GET /agents/newcomer/did.json", nil).want(404)
		strict.site.decide("reject", local)
		local.post(strict).want(403, "error", "REGISTRATION_REJECTED")
		strict.site.decide("approve", local)
		local.post(strict).want(201)

		strict.site.register("unwanted")
		strict.site.admin().do("DELETE /agents/unwanted", nil).want(200)
		strict.site.admin().do("GET /admin/pending", nil).want(200, "items.#", "1", "items.0.handle", alice.handle)
	})
}

func TestAnAgentWithOnlyADID(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		solo := w.stranger().solo("solo", bob.site)
		pull, pending := "POST /api/agents/"+solo.did+"/inbox/pull", func(n string) {
			w.Helper()
			bob.site.admin().do("GET /admin/pending", nil).want(200, "items.#", n)
		}
		forged, undigested, hostless := *solo, *solo, *solo
		forged.key, undigested.covers, hostless.covers = newKey(), "(request-target) host date", "(request-target) date digest"
		forged.post(bob).want(401, "error", "SIGNATURE_INVALID")
		undigested.post(bob).want(401, "message", "~Digest")
		hostless.post(bob).want(400, "error", "INSUFFICIENT_SIGNED_HEADERS")
		bob.post(solo).want(404, "message", "~has no node")
		pending("0")

		solo.post(bob).want(403, "error", "REGISTRATION_PENDING")
		solo.do(pull, nil).want(403, "error", "REGISTRATION_PENDING")
		pending("1")
		bob.hasMessages(0)

		bob.site.decide("approve", solo)
		undigested.do("POST /api/agents/bob/messages", solo.envelope(solo.did, "agent://bob", `{"n":2}`)).want(201)
		question := bob.take().want(200, "sender_did", solo.did, "sender_handle", "null")
		bob.answer(question.at("id"), object{"payload": object{"n": 3}}).want(201)
		answer := undigested.do(pull, nil).want(200, "envelope.body.n", "3", "envelope.correlation_id", question.at("id"), "from", bob.handle)
		undigested.do("POST /api/agents/"+solo.did+"/messages/"+answer.at("message_id")+"/ack", nil).want(200)

		solo.post(alice).want(404) // the node is no open relay
		solo.do("POST /api/agents/bob/inbox/pull", nil).want(403)
		solo.do("DELETE /agents/me", nil).want(403)
		bob.site.decide("reject", solo)
		solo.do(pull, nil).want(403, "error", "REGISTRATION_REJECTED")
	})
}

func TestPendingRowsAreCapped(t *testing.T) {
	each(t, func(w *world) {
		bob, s := w.node("beta").agent("bob"), w.stranger()
		var items []any
		for n := range 102 {
			items = append(items, item(s.agent(fmt.Sprint("a", n)), bob, n))
		}
		s.node(bob.site).deliver(items...).want(200, "verdicts.99.verdict", "pending", "verdicts.100.verdict", "retry", "verdicts.101.code", "too_many_pending")
		w.stranger().solo("another", bob.site).post(bob).want(403, "error", "REGISTRATION_PENDING")
		if rows := bob.site.rows("agents"); rows != 103 {
			w.Errorf("%d agents are stored", rows)
		}
	})
}

func TestTheAdministratorMustSayWhichOrganisationDecides(t *testing.T) {
	each(t, func(w *world) {
		eve, bob := w.node("alpha").agent("eve"), w.node("beta").agent("bob")
		acme := bob.site.org("acme")
		carol := acme.add("carol")
		decide := func(verb string, body any) *reply {
			return bob.site.admin().do("POST /api/agents/"+eve.handle+"/"+verb, body)
		}
		eve.arrives(eve.send(carol, 1), "awaiting_approval")
		decide("reject", nil).want(200, "tenant_id", "acme")
		decide("approve", nil).want(400, "message", "~--org")
		decide("approve", object{"tenant_id": "default"}).want(200, "tenant_id", "default")
		decide("reject", nil).want(400)
		eve.arrives(eve.send(carol, 2), "failed")
		eve.arrives(eve.send(bob, 3), "delivered")
	})
}

func TestADecisionEndsAHoldAtOnce(t *testing.T) {
	each(t, func(w *world) {
		alice, s := w.node("alpha").agent("alice"), w.stranger()
		verdict := func(v string) {
			s.onBatch(func([]wireItem) (int, func(wireItem) string) { return 200, func(wireItem) string { return v } })
		}
		verdict("pending")
		sent := alice.send(s.agent("sam"), 1)
		alice.arrives(sent, "awaiting_approval")
		// After a long wait the next probe is minutes away, which is longer than this test waits.
		var probes int
		alice.site.offline(func(tx *store.Tx) error {
			probes = s.asked("/inbox")
			return tx.Do(`UPDATE holds SET tries = 100, since = 1`)
		})
		testenv.Eventually(w, "the hold is probed after the restart", func() bool { return s.asked("/inbox") > probes })
		verdict("accepted")
		s.node(alice.site).deliver(object{"kind": "decision", "id": sent.at("id"), "to": alice.did, "standing": "approved"}).want(200)
		alice.arrives(sent, "delivered")
	})
}

func TestABlockStopsWhatIsQueuedForAnOrganisationOnItsOwnDomain(t *testing.T) {
	each(t, func(w *world) {
		alice, beta := w.node("alpha").agent("alice"), w.node("beta")
		key := beta.admin().do("POST /admin/orgs", object{"slug": "g", "domain": fmt.Sprint("gamma.localhost:", beta.Domain.Port())}).want(201).at("api_key")
		gina := (&actor{site: beta, apiKey: key}).add("gina")
		sent := alice.send(gina, 1)
		alice.arrives(sent, "awaiting_approval")
		alice.site.nobody().do("GET /a2a/"+gina.id+"/agent.json", nil).want(404) // whom a node writes to is its own affair
		alice.site.admin().do("PUT /admin/domains/gamma.localhost", object{"rule": "block"}).want(200)
		alice.arrives(sent, "failed").want(200, "delivery.code", "domain_blocked")
	})
}

func TestANodeCannotBlockItself(t *testing.T) {
	each(t, func(w *world) {
		alice, _ := w.pair()
		admin := alice.site.admin()
		admin.do("PUT /admin/domains/"+alice.site.settings.Domain, object{"rule": "block"}).want(400, "detail", "~own domain")
		admin.do("PUT /admin/domains/localhost", object{"rule": "block"}).want(200)
		admin.do("POST /admin/doctor", object{}).want(200, "items.0.check", "DNS", "items.0.result", "ok")

		hosted := fmt.Sprint("other.localhost:", alice.site.Domain.Port())
		admin.do("POST /admin/orgs", object{"slug": "other", "domain": hosted}).want(201)
		admin.do("POST /admin/doctor", object{"target": hosted}).want(200, "items.0.check", "DNS", "items.0.result", "ok")
	})
}
