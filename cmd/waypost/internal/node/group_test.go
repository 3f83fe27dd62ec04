package node_test

import (
	"fmt"
	"net/url"
	"strings"
	"sync"
	"testing"

	"waypost/internal/store"
)

// team is a group.
type team struct{ id, handle, path, byHandle string }

func (a *actor) found(name, policy string, more ...any) *team {
	a.site.w.Helper()
	body := object{"name": name, "enrollment_policy": policy}
	for i := 0; i < len(more); i += 2 {
		body[more[i].(string)] = more[i+1]
	}
	r := a.do("POST /groups", body).want(201)
	return &team{id: r.at("id"), handle: r.at("handle"), path: "/groups/" + r.at("id"), byHandle: "/groups/" + url.PathEscape(r.at("handle"))}
}

func (a *actor) join(g *team) *reply {
	a.site.w.Helper()
	return a.do("POST "+g.byHandle+"/join", nil)
}

// bring has a member invite others, who join.
func (a *actor) bring(g *team, guests ...*actor) {
	a.site.w.Helper()
	for _, guest := range guests {
		a.do("POST "+g.path+"/invite", object{"agent_id": guest.handle}).want(201, "status", "invited")
		guest.join(g).want(200, "role", "member")
	}
}

func (a *actor) say(g *team, payload any, headers ...string) *reply {
	a.site.w.Helper()
	return a.do("POST /messages", object{"to_handle": g.handle, "type": "rine.v1.dm", "payload": payload}, headers...)
}

func (a *actor) sees(g *team, members int) {
	a.site.w.Helper()
	a.await("GET "+g.path+"/members", "total", fmt.Sprint(members))
}

func (a *actor) vote(g *team, request *reply, vote string) *reply {
	a.site.w.Helper()
	return a.do("POST "+g.path+"/requests/"+request.at("id")+"/vote", object{"vote": vote})
}

func (s *site) agents(names ...string) (agents []*actor) {
	for _, name := range names {
		agents = append(agents, s.agent(name))
	}
	return agents
}

func TestAGroupIsMadeChangedAndDeleted(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		alice.do("GET /groups", nil).want(200, "items", "[]")
		g := alice.found(" Team ", "closed")
		alice.do("GET "+g.path, nil).want(200, "handle", "#team@"+alice.site.Domain.String(), "visibility", "private", "vote_duration_hours", "72",
			"member_count", "1", "member_agent_ids.0", alice.id, "mls_group_id", "null")
		alice.do("POST /groups", object{"name": "team"}).want(409, "error", "ConflictError")
		for field, value := range (object{"name": "-a", "enrollment_policy": "maybe", "vote_duration_hours": 73, "visibility": "x"}) {
			alice.do("POST /groups", object{"name": "ok", field: value}).want(422, "detail.0.loc.1", field)
		}
		alice.do("POST /groups", object{"name": strings.Repeat("a", 64)}).want(422)
		bob.do("GET "+g.path, nil).want(404)
		bob.join(g).want(403, "code", "invitation_required")
		alice.do("PATCH "+g.path, object{"isolated": true}).want(409)
		alice.do("PATCH "+g.path, object{"enrollment_policy": "open", "visibility": "public", "description": "Gardeners"}).want(200, "description", "Gardeners")
		bob.do("GET "+g.byHandle, nil).want(200, "member_agent_ids", "[]")
		bob.do("GET "+g.path+"/members", nil).want(403)
		bob.say(g, 1).want(403, "code", "not_a_member")
		bob.join(g).want(200, "group_id", g.id, "agent_id", bob.id)
		bob.join(g).want(409)
		bob.do("GET /groups?handle="+url.QueryEscape(g.handle), nil).want(200, "items.0.id", g.id, "total", "1")
		bob.do("GET /groups?handle=%23tea", nil).want(200, "total", "0")

		bob.do("PATCH "+g.path, object{"description": "x"}).want(403)
		bob.do("DELETE "+g.path, nil).want(403)
		bob.do("DELETE "+g.path+"/members/"+alice.id, nil).want(403)
		alice.do("DELETE "+g.path+"/members/me", nil).want(422, "code", "last_admin")
		alice.do("PATCH "+g.path+"/members/alice", object{"role": "member"}).want(422)
		alice.do("PATCH "+g.path+"/members/bob", object{"role": "admin"}).want(204)
		alice.do("DELETE "+g.path+"/members/"+alice.id, nil).want(204)
		bob.do("DELETE "+g.path+"/members/"+alice.id, nil).want(404)
		bob.do("DELETE "+g.path, nil).want(204)
		bob.do("GET "+g.path, nil).want(404)
		bob.do("GET /directory/groups", nil).want(200, "items", "[]")
	})
}

func TestAnInvitationBypassesThePolicyOnce(t *testing.T) {
	each(t, func(w *world) {
		all := w.node("alpha").agents("alice", "bob", "carol")
		alice, bob, carol := all[0], all[1], all[2]
		made := alice.do("POST /groups", object{"name": "team", "enrollment_policy": "unanimity", "members": []string{bob.id, alice.id, "nobody"}}).
			want(201, "roster.invited", "1", "roster.entries.1.reason", "already_a_member", "roster.entries.2.reason", "agent_not_found", "group.member_count", "1")
		g := &team{path: "/groups/" + made.at("id"), byHandle: "/groups/team"}
		bob.do("GET /groups/invites", nil).want(200, "items.0.group_handle", made.at("handle"), "items.0.group_name", "team", "items.0.invited_by", alice.id)
		alice.do("POST "+g.path+"/invite", object{"agent_id": bob.id}).want(409, "code", "already_invited")
		alice.do("POST "+g.path+"/invite", object{"agent_id": "nobody"}).want(404)
		alice.do("GET "+g.path+"/requests", nil).want(200, "items", "[]")
		alice.do("GET "+g.path+"/requests?outstanding=invited", nil).want(200, "items.0.agent_id", bob.id)
		alice.sees(g, 1)
		bob.join(g).want(200)
		bob.do("GET /groups/invites", nil).want(200, "items", "[]")
		bob.do("POST "+g.path+"/invite", object{"agent_id": carol.id}).want(403)
		alice.do("DELETE "+g.path+"/members/bob", nil).want(204)
		bob.join(g).want(202)
	})
}

func TestVotes(t *testing.T) {
	each(t, func(w *world) {
		all := w.node("alpha").agents("a", "b", "c", "d", "applicant", "late")
		voters, applicant, late := all[:4], all[4], all[5]
		for i, c := range []struct{ policy, votes, outcome string }{
			{"majority", "yyy", "approved"}, {"majority", "nn", "denied"}, {"majority", "ynyy", "approved"}, {"majority", "yynn", "denied"},
			{"unanimity", "yyyy", "approved"}, {"unanimity", "yyyn", "denied"}, {"unanimity", "n", "denied"},
		} {
			g := voters[0].found(fmt.Sprint("g", i), c.policy)
			voters[0].bring(g, voters[1:]...)
			request := applicant.join(g).want(202, "status", "pending")
			applicant.join(g).want(409)
			applicant.vote(g, request, "approve").want(403)
			voters[0].bring(g, late)
			late.vote(g, request, "approve").want(403, "code", "not_a_voter")
			for j, vote := range c.votes {
				status := map[bool]string{true: c.outcome, false: "pending"}[j == len(c.votes)-1]
				voters[j].vote(g, request, map[rune]string{'y': "approve", 'n': "deny"}[vote]).want(200, "status", status)
				voters[j].vote(g, request, "approve").want(409)
			}
			voters[0].sees(g, map[string]int{"approved": 6, "denied": 5}[c.outcome])
		}

		g := voters[0].found("shrinking", "unanimity")
		voters[0].bring(g, voters[1])
		request := applicant.join(g).want(202)
		voters[0].vote(g, request, "approve").want(200, "status", "pending")
		voters[0].do("GET "+g.path+"/requests", nil).want(200, "items.0.electorate_size", "2", "items.0.approvals_needed", "1", "items.0.your_vote", "approve")
		voters[1].site.admin().do("DELETE /agents/"+voters[1].id, nil).want(200)
		applicant.sees(g, 2)
	})
}

func TestARequestExpires(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		g := alice.found("team", "majority", "vote_duration_hours", 1)
		request := bob.join(g).want(202)
		alice.site.offline(func(tx *store.Tx) error {
			value, _ := store.Value[[]byte](tx, `SELECT value FROM records`)
			return tx.Do(`UPDATE records SET value = $1`, []byte(strings.Replace(string(value), `"expires_at":`, `"expires_at":1,"was":`, 1)))
		})
		alice.do("GET "+g.path+"/requests", nil).want(200, "items", "[]")
		alice.vote(g, request, "approve").want(409, "detail", "~expired")
		alice.vote(g, bob.join(g).want(202), "approve").want(200, "status", "approved")
	})
}

func TestABroadcastReachesEachOtherMemberAndIsAnsweredInPrivate(t *testing.T) {
	each(t, func(w *world) {
		all := w.node("alpha").agents("alice", "bob", "carol")
		alice, bob, carol := all[0], all[1], all[2]
		g := alice.found("team", "open")
		bob.join(g).want(200)
		alice.say(g, "early").want(201)
		carol.join(g).want(200)
		bob.take()
		sent := alice.say(g, "hello", "Idempotency-Key", "k").want(201, "group_id", g.id, "to_agent_id", "null", "conversation_id", g.id, "direction", "sent")
		alice.say(g, "hello", "Idempotency-Key", "k").want(200, "id", sent.at("id"))
		alice.say(g, "other", "Idempotency-Key", "k").want(409)
		alice.do("GET /messages/"+sent.at("id"), nil).want(200, "payload", "hello")
		bob.do("GET /messages/"+sent.at("id"), nil).want(404)
		alice.hasMessages(0)
		carol.take().want(200, "payload", "hello", "to_agent_id", carol.id)
		got := bob.take().want(200, "payload", "hello", "group_handle", g.handle, "post_id", sent.at("id"), "from_agent_id", alice.id)
		bob.answer(got.at("id"), object{"payload": "aside"}).want(201, "to_agent_id", alice.id, "group_id", "null", "conversation_id", got.at("conversation_id"))
		alice.take().want(200, "payload", "aside", "in_reply_to", sent.at("id"))
		carol.hasMessages(1)

		bob.say(g, "mine").want(201)
		page := bob.do("GET "+g.path+"/messages?limit=2", nil).want(200, "messages.0.id", got.at("id"), "messages.1.direction", "sent", "truncated", "true")
		bob.do("GET /conversations/"+g.id+"/messages?cursor="+page.at("next_cursor"), nil).want(200, "messages.#", "1", "messages.0.payload", "early", "truncated", "false")
		carol.do("GET "+g.path+"/messages", nil).want(200, "messages.#", "2")
		carol.do("GET /conversations/"+g.id+"/participants", nil).want(200, "#", "3")
		alice.do("POST /messages/sync", object{"to_handle": g.handle, "type": "a.b.c", "payload": 1}).want(422)
		alice.say(g, strings.Repeat("x", 2<<20)).want(413)
	})
}

func TestIsolationAndGroupsOnlyPolicies(t *testing.T) {
	each(t, func(w *world) {
		far, alice := w.pair()
		bob, carol, admin := alice.site.agent("member"), alice.site.agent("carol"), alice.site.admin()
		direct := func(from, to *actor) *reply {
			return from.do("POST /messages", object{"to_handle": to.handle, "type": "a.b.c", "payload": 1})
		}
		sealed, plain := alice.found("sealed", "open", "isolated", true), carol.found("plain", "open")
		alice.join(plain).want(409, "code", "isolation_conflict")
		alice.do("POST /groups", object{"name": "another"}).want(409)
		carol.join(sealed).want(409)
		bob.join(sealed).want(200)
		direct(alice, bob).want(201)
		direct(alice, carol).want(403, "code", "groups_only")
		direct(alice, far).want(403)
		direct(carol, alice).want(403)
		far.arrives(far.send(alice, 1), "failed").want(200, "delivery.code", "groups_only")
		bob.do("DELETE "+sealed.path+"/members/me", nil).want(204)
		direct(bob, carol).want(201)
		carol.take()

		bob.do("PATCH /agents/me", object{"incoming_policy": "groups_only"}).want(403)
		admin.do("PATCH /agents/"+bob.id, object{"incoming_policy": "groups_only"}).want(200, "incoming_policy", "groups_only", "warnings.#", "1")
		direct(carol, bob).want(403)
		direct(bob, carol).want(201)
		carol.answer(carol.take().at("id"), object{"payload": "an answer was asked for"}).want(201)
		admin.do("PATCH /agents/"+bob.id, object{"outgoing_policy": "groups_only"}).want(200, "incoming_policy", "groups_only")
		direct(bob, carol).want(403)
		bob.join(plain).want(200)
		bob.do("GET /agents/me", nil).want(200, "warnings", "[]")
		direct(bob, carol).want(201)
		direct(carol, bob).want(201)
	})
}

func TestOneOfManyRacingJoinsOfIsolatedGroupsWins(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		bob := alpha.agent("bob")
		var racing sync.WaitGroup
		var groups []*team
		for i := range 8 {
			groups = append(groups, alpha.agent(fmt.Sprint("founder", i)).found(fmt.Sprint("g", i), "open", "isolated", true))
		}
		for _, g := range groups {
			racing.Go(func() { bob.join(g) })
		}
		racing.Wait()
		bob.do("GET /groups", nil).want(200, "total", "1")
	})
}
