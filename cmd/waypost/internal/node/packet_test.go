package node_test

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"waypost/internal/store"
)

const (
	packets    = "/api/v1/packets"
	hookSecret = "sixteen-or-more-letters"
)

type packet struct {
	*reply
	id, path string
}

// draftOf takes more fields in pairs. Those that belong in its metadata or context go there.
func draftOf(source, target string, more ...any) object {
	metadata, context := object{"source_agent": object{"id": source, "name": "S"}, "target_agent": object{"id": target, "name": "T"}}, object{"summary": "Some work"}
	draft := object{"metadata": metadata, "context": context}
	for i := 0; i < len(more); i += 2 {
		switch name := more[i].(string); name {
		case "priority", "tags":
			metadata[name] = more[i+1]
		case "summary", "conversation_state":
			context[name] = more[i+1]
		default:
			draft[name] = more[i+1]
		}
	}
	return draft
}

func (a *actor) hand(source, target string, more ...any) *packet {
	a.site.w.Helper()
	r := a.do("POST "+packets, draftOf(source, target, more...)).want(201)
	return &packet{r, r.at("id"), packets + "/" + r.at("id")}
}

func (a *actor) claim(p *packet, as string) *reply {
	return a.do("POST "+p.path+"/claim", object{"agent_id": as, "agent_name": "Claimant"})
}

func (a *actor) move(p *packet, status string) *reply {
	return a.do("PATCH "+p.path, object{"status": status})
}

func (a *actor) respond(p *packet) *reply {
	return a.do("POST "+p.path+"/respond", object{"response": "Go on", "responded_by": "a manager"})
}

func (a *actor) roleKey(role string, tier ...string) *actor {
	a.site.w.Helper()
	body := object{"name": role, "role": role}
	if tier != nil {
		body["tier"] = tier[0]
	}
	r := a.do("POST /api/v1/keys", body).want(201)
	return &actor{site: a.site, id: r.at("id"), apiKey: r.at("key")}
}

// column joins one field of each item of a list.
func (r *reply) column(list, field string) string {
	var values []string
	for i := 0; r.at(strings.TrimPrefix(fmt.Sprint(list, ".", i), ".")) != ""; i++ {
		values = append(values, r.at(strings.TrimPrefix(fmt.Sprint(list, ".", i, ".", field), ".")))
	}
	return strings.Join(values, " ")
}

func (r *reply) lists(list, field, want string) *reply {
	r.t.Helper()
	if got := r.want(200).column(list, field); got != want {
		r.t.Errorf("%s: the %s of %s are %q, want %q", r.call, field, list, got, want)
	}
	return r
}

func TestAPacketGoesFromCreatedToCompleted(t *testing.T) {
	each(t, func(w *world) {
		key := w.node("alpha").admin().roleKey("writer")
		decision := func(id, text string) object { return object{"id": id, "decision": text, "rationale": "r"} }
		p := key.hand("sales-01", "billing-01", "decisions", []object{decision("d1", "first")}, "conversation_state", []object{{"role": "user", "content": "Hello"}})
		p.want(201, "status", "created", "version", "1.0.0", "hitl", "null", "dependencies", "[]", "actions.failed", "[]", "context.custom", "{}",
			"metadata.priority", "normal", "_links.claim", p.path+"/claim")
		key.move(p, "completed").want(400, "code", "VALIDATION_ERROR", "status_code", "400")
		key.claim(p, "billing-02").want(200, "status", "claimed", "metadata.target_agent.id", "billing-02", "metadata.claimed_at", "~Z")
		key.claim(p, "billing-03").want(409, "code", "CONFLICT", "claimed_by.id", "billing-02", "detail", "~billing-02")
		key.do("PATCH "+p.path, object{"status": "created", "decisions": []object{decision("d9", "refused")}}).want(400)
		key.do("PATCH "+p.path, object{"status": "in_progress", "decisions": []object{decision("d2", "second"), decision("d1", "revised")}}).lists("decisions", "decision", "revised second")
		key.move(p, "completed").want(200, "metadata.completed_at", "~Z", "expires_at", "null")
		key.do("GET "+p.path+"/history", nil).lists("events", "event_type", "created claimed in_progress completed").want(200, "events.1.actor", "agent:billing-02")

		child := key.do("POST "+p.path+"/chain", draftOf("billing-02", "mail", "conversation_state", []object{{"role": "agent", "content": "Done"}}))
		child.want(201, "parent_packet_id", p.id, "_links.parent", p.path, "context.conversation_state.0.content", "Hello", "context.conversation_state.1.content", "Done")

		key.do("DELETE "+p.path, nil).want(204)
		key.do("GET "+p.path, nil).want(200, "status", "expired")
		key.claim(p, "late").want(410, "code", "GONE")
		key.do("DELETE "+p.path+"?hard=true", nil).want(403)
		key.site.admin().do("DELETE "+p.path+"?hard=true", nil).want(204)
		key.do("GET "+p.path+"/history", nil).want(404, "code", "NOT_FOUND")
		key.do("GET /api/v1/audit?packet_id="+p.id, nil).want(200, "total", "0")
	})
}

func TestABadPacketIsRefusedByField(t *testing.T) {
	each(t, func(w *world) {
		admin := w.node("alpha").admin()
		for field, draft := range map[string]object{
			"metadata.priority":                  draftOf("a", "b", "priority", "urgent"),
			"context.summary":                    draftOf("a", "b", "summary", ""),
			"context.conversation_state[0].role": draftOf("a", "b", "conversation_state", []object{{"role": "robot", "content": ""}}),
			"metadata.tags[0]":                   draftOf("a", "b", "tags", []string{"x\ny"}),
			"metadata.target_agent.id":           draftOf("a", "nobody@"+admin.site.Domain.String()),
			"hitl.timeout_seconds":               draftOf("a", "b", "hitl", object{"reason": "r", "timeout_seconds": -1}),
			"metadata":                           {"context": object{"summary": "s"}},
		} {
			admin.do("POST "+packets, draft).want(400, "code", "VALIDATION_ERROR", "field", field, "errors.0.field", field)
		}
		admin.do("POST "+packets, "{").want(400, "code", "VALIDATION_ERROR")
		admin.do("GET "+packets+"?status=lost", nil).want(400, "field", "status")
		admin.do("GET "+packets+"?limit=201", nil).want(400, "field", "limit")
		admin.do("GET /api/v1/nothing", nil).want(404, "code", "NOT_FOUND")
		admin.site.nobody().do("GET "+packets, nil).want(401, "code", "UNAUTHORIZED")
		admin.do("GET "+packets, nil).want(200, "packets", "[]", "_links.next", "null")
	})
}

func TestPacketsAreFilteredSortedAndSearched(t *testing.T) {
	each(t, func(w *world) {
		admin := w.node("alpha").admin()
		admin.hand("a", "x", "priority", "high", "tags", []string{"Red", "100%"}, "summary", "Refund für Zoë")
		admin.claim(admin.hand("b", "x", "priority", "low", "tags", []string{"Red"}), "y").want(200)
		admin.hand("c", "z", "priority", "critical", "hitl", object{"reason": "r"})
		for query, want := range map[string]string{
			"": "c b a", "?order=asc": "a b c", "?sort=priority": "c a b", "?sort=status&order=asc": "c b a", "?status=Created,+claimed": "b a",
			"?tags=Red": "b a", "?tags=Red,100%25": "a", "?tags=%25": "", "?tags=Re": "", "?source_agent=b": "b", "?target_agent=x": "a", "?priority=low": "b",
			"?hitl_required=true": "c", "/awaiting": "c", "?created_after=2020-01-01": "c b a", "?created_before=2020-01-01T00:00:00%2B01:00": "",
			"/search?q=ZOË+refund": "a", "/search?q=work&priority=low": "b", "/search?q=%27+OR+1=1": "",
		} {
			admin.do("GET "+packets+query, nil).lists("packets", "metadata.source_agent.id", want)
		}
		first := admin.do("GET "+packets+"?limit=2&order=asc", nil).want(200, "total", "3", "_links.prev", "null")
		admin.do("GET "+first.at("_links.next"), nil).lists("packets", "metadata.source_agent.id", "c").want(200, "_links.next", "null", "_links.prev", "~offset=0")
		admin.do("GET /api/v1/audit?action=claimed", nil).lists("entries", "actor", "agent:y")
	})
}

func TestOnlyAnAnswerReleasesACheckpoint(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		admin := alice.site.admin()
		p := alice.hand(alice.handle, bob.handle, "hitl", object{"reason": "A large refund", "response": "forged"})
		p.want(201, "status", "awaiting_human", "hitl.response", "null")
		bob.take().want(200, "type", "waypost.handoff.packet", "payload.id", p.id, "sender_handle", alice.handle)
		for _, caller := range []*actor{alice, bob, admin} {
			caller.claim(p, "x").want(400, "detail", "~/respond")
			caller.move(p, "claimed").want(400)
			caller.move(p, "in_progress").want(400)
			caller.do("PATCH "+p.path, object{"hitl": object{"required": false, "reason": "r"}}).want(400)
			caller.do("POST "+p.path+"/chain", draftOf("x", "y")).want(409)
			caller.do("POST "+packets+"/batch/complete", object{"packet_ids": []string{p.id}}).want(200, "completed", "[]")
		}
		for _, agent := range []*actor{alice, bob, admin.roleKey("agent"), admin.roleKey("reader")} {
			agent.respond(p).want(403, "code", "FORBIDDEN")
		}
		admin.do("GET "+p.path, nil).want(200, "events", "2")
		human := admin.account("manager", "default", rule("checkpoints", "update"))
		human.respond(p).want(200, "status", "claimed", "hitl.response", "Go on", "hitl.responded_by", "a manager")
		human.respond(p).want(409)
		bob.take().want(200, "type", "waypost.handoff.released", "payload.hitl.response", "Go on")
		bob.claim(p, alice.handle).want(403)
		bob.claim(p, bob.handle).want(200)
		admin.site.agent("carol").do("GET "+p.path, nil).want(404)
		admin.do("GET /admin/audit?action=checkpoint.answered", nil).want(200, "items.0.actor", "account:manager", "items.0.subject", p.id)
	})
}

func TestHooksHearAllEightEventsSigned(t *testing.T) {
	each(t, func(w *world) {
		admin, hook, few := w.node("alpha").admin(), w.webhook(), w.webhook()
		const all = "packet.created packet.awaiting_human hitl.response_ready packet.claimed packet.in_progress packet.completed"
		added := admin.do("POST /api/v1/hooks", object{"url": hook.url, "secret": hookSecret, "events": strings.Fields(all + " packet.failed packet.expired")}).want(201, "active", "true")
		other := admin.do("POST /api/v1/hooks", object{"url": few.url, "secret": hookSecret, "events": []string{"packet.failed"}}).want(201)
		admin.do("POST /api/v1/hooks", object{"url": hook.url, "secret": "short"}).want(400, "field", "secret")
		admin.do("POST /api/v1/hooks", object{"url": hook.url, "secret": hookSecret, "events": []string{"x"}}).want(400, "field", "events")
		hears := func(events string, p *packet) {
			for event := range strings.FieldsSeq(events) {
				call := hook.next().want(200, "event", event, "id", p.id)
				mac := hmac.New(sha256.New, []byte(hookSecret))
				if mac.Write(call.raw); call.header.Get("X-HR-Signature") != fmt.Sprintf("sha256=%x", mac.Sum(nil)) {
					w.Errorf("%s is not signed: %v", event, call.header)
				}
			}
		}
		admin.site.org("acme").hand("another", "organisation")
		p := admin.hand("a", "b", "hitl", object{"reason": "r"})
		admin.respond(p).want(200)
		admin.claim(p, "b").want(200)
		admin.do("POST "+packets+"/batch/complete", object{"packet_ids": []string{p.id}}).want(200, "errors", "[]")
		hears(all, p)

		p = admin.hand("a", "b")
		admin.move(p, "failed").want(200)
		hears("packet.created packet.failed", p)
		few.next().want(200, "event", "packet.failed")
		admin.await("GET /api/v1/hooks/"+other.at("id")+"/deliveries", "0.status", "delivered").want(200, "#", "1", "0.packet_id", p.id)

		p = admin.hand("a", "b", "hitl", object{"reason": "r", "timeout_seconds": 1})
		hears("packet.created packet.awaiting_human packet.expired", p) // though no one has looked at it
		admin.respond(p).want(410, "code", "GONE")
		admin.do("GET "+p.path+"/history", nil).want(200, "events.2.details.reason", "hitl_timeout")

		admin.do("DELETE /api/v1/hooks/"+added.at("id"), nil).want(204)
		admin.do("GET /api/v1/hooks", nil).lists("", "active", "false true")
		admin.hand("a", "b")
		admin.do("GET /api/v1/hooks/"+added.at("id")+"/deliveries", nil).want(200, "#", "11")
	})
}

func TestKeysHaveRolesAndTiers(t *testing.T) {
	each(t, func(w *world) {
		admin := w.node("alpha").admin()
		free, pro := admin.roleKey("admin", "free"), admin.roleKey("agent", "pro")
		admin.roleKey("reader").do("POST "+packets, draftOf("a", "b")).want(403)
		pro.do("POST /api/v1/keys", object{"name": "more"}).want(403)
		free.do("POST /api/v1/keys", object{"name": "more", "tier": "business"}).want(403)
		large := draftOf("a", "b", "summary", strings.Repeat("x", 100<<10))
		free.do("POST "+packets, large).want(413, "code", "PAYLOAD_TOO_LARGE", "detail", "~64 KiB")
		free.do("POST "+packets+"/batch", object{"packets": []object{large, draftOf("a", "b")}}).want(201, "created.#", "1", "errors.0.index", "0")
		header := pro.do("POST "+packets, large).want(201).header
		if got := header.Get("X-RateLimit-Tier") + " " + header.Get("X-RateLimit-Limit"); got != "pro 1000" || header.Get("X-RateLimit-Reset") == "" {
			w.Errorf("headers: %v", header)
		}
		// An hour may end meanwhile, and so begin the count again.
		r, allowed := free.do("GET "+packets, nil), 4
		for ; r.status == 200 && allowed < 250; allowed++ {
			r = free.do("GET "+packets, nil)
		}
		if r.want(429, "code", "RATE_LIMITED"); allowed < 101 || r.header.Get("Retry-After") == "" || r.header.Get("X-RateLimit-Remaining") != "0" {
			w.Errorf("refused the request number %d with %v", allowed, r.header)
		}
		admin.do("GET /api/v1/keys", nil).lists("", "tier", "free pro business").want(200, "0.key", "", "0.key_prefix", free.apiKey[:11])
		admin.do("DELETE /api/v1/keys/"+pro.id, nil).want(204)
		pro.do("GET "+packets, nil).want(401)

		metrics := string(admin.do("GET /metrics", nil).want(200).raw)
		for _, line := range []string{
			`handoffrail_requests_total{endpoint="/api/v1/packets",method="POST",status="413"} 1`, `handoffrail_request_latency_seconds_bucket{`,
			"handoffrail_active_packets 2", `handoffrail_handoffs_total{tenant_id="default"} 2`,
		} {
			if !strings.Contains(metrics, line) {
				w.Errorf("the metrics lack %s", line)
			}
		}
	})
}

func TestAPacketThatIsNotFinishedInADayExpires(t *testing.T) {
	each(t, func(w *world) {
		admin := w.node("alpha").admin()
		p := admin.hand("a", "b")
		admin.site.offline(func(tx *store.Tx) error {
			return tx.Do(`UPDATE packets SET due_at = 1, body = $1`, []byte(strings.Replace(string(p.raw), p.at("expires_at"), "2020-01-01T00:00:00Z", 1)))
		})
		admin.await("GET "+packets+"?status=expired", "total", "1")
		admin.do("GET "+p.path+"/history", nil).want(200, "events.1.actor", "system", "events.1.details.reason", "ttl")
	})
}

func TestAnAgentFindsNoWayRoundAPacketsRules(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		admin, asking := alice.site.admin(), object{"reason": "A lot of money"}
		held := alice.hand("a", "b", "hitl", asking)
		admin.do("POST "+held.path+"/respond", object{"response": " ", "responded_by": "x"}).want(400)
		alice.move(held, "expired").want(403)
		alice.move(held, "failed").want(200)
		alice.do("POST "+held.path+"/chain", draftOf("a", "b")).want(409)
		alice.do("POST "+held.path+"/chain", draftOf("a", "b", "hitl", asking)).want(201)
		alice.do("POST /messages", object{"to_handle": bob.handle, "type": "waypost.handoff.released", "payload": 1}).want(422)

		p := alice.hand("a", "b")
		bob.claim(p, strings.ToUpper(bob.handle)).want(200)
		alice.move(p, "in_progress").want(409)
		bob.do("PATCH "+p.path, object{"metadata": object{"priority": "high", "tags": []string{"late"}}}).want(200)
		admin.do("GET "+packets+"?priority=high&tags=late", nil).want(200, "total", "1")
		decide := func(id string) *reply {
			return admin.roleKey("writer", "free").do("PATCH "+p.path, object{"decisions": []object{{"id": id, "decision": strings.Repeat("x", 40<<10), "rationale": ""}}})
		}
		decide("1").want(200)
		decide("2").want(413)

		acme := alice.site.org("acme")
		acme.hand("a", "b")
		admin.do("GET "+packets+"?tenant=*", nil).want(200, "total", "4")
		admin.do("GET "+packets+"?tenant=acme", nil).want(200, "total", "1")
		acme.do("GET "+packets+"?tenant=*", nil).want(200, "total", "1")
		acme.do("GET "+packets+"?tenant=default", nil).want(403)
	})
}
