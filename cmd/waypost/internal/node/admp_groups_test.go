package node_test

import (
	"net/url"
	"strings"
	"testing"
)

func TestADMPGroupsHaveOwnersKeysAndHistory(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		alice, bob, carol, dave := alpha.register("alice"), alpha.register("Bob_2"), alpha.register("carol"), alpha.register("dave")
		for name, code := range map[string]string{" ": "INVALID_NAME", "a<b": "INVALID_NAME_CHARS", strings.Repeat("a", 101): "NAME_TOO_LONG"} {
			alice.do("POST /api/groups", object{"name": name}).want(400, "error", code)
		}
		spec := object{"name": "The Team", "access": object{"type": "key", "key": "sesame"}, "settings": object{"max_members": 3}}
		made := alice.do("POST /api/groups", spec).want(201, "name", "The Team", "access.type", "key", "members.0.role", "owner", "handle", "~#the-team@")
		g := " /api/groups/" + made.at("group_id")
		bob.do("POST /api/groups", object{"name": "The Team", "access": "invite"}).want(201, "access_type", "invite-only", "handle", "~#the-team-")

		bob.do("GET"+g, nil).want(200, "member_count", "1", "members", "", "settings", "")
		bob.do("GET"+g+"/members", nil).want(403)
		bob.do("POST"+g+"/messages", object{"subject": "s", "body": 1}).want(403)
		alice.do("POST"+g+"/messages", object{"subject": "first", "body": "x"}).want(201, "deliveries", "[]")
		bob.do("POST"+g+"/join", object{"key": "sesame"}).want(200, "members.1.agent_id", "Bob_2")
		bob.do("POST"+g+"/join", object{"key": "sesame"}).want(409)
		bob.do("PUT"+g, object{"name": "Mine"}).want(403)
		bob.do("POST"+g+"/members", object{"agent_id": "carol"}).want(403)
		alice.do("POST"+g+"/members", nil).want(400, "error", "AGENT_ID_REQUIRED")
		alice.do("POST"+g+"/members", object{"agent_id": "agent://carol", "role": "admin"}).want(200, "members.2.role", "admin", "invited", "")
		alice.do("POST"+g+"/members", object{"agent_id": "carol"}).want(409)
		alice.do("POST"+g+"/members", object{"agent_id": "dave"}).want(409, "error", "GROUP_FULL")
		dave.do("GET /groups/invites", nil).want(200, "total", "0")
		dave.do("POST"+g+"/join", object{"key": "sesame"}).want(403, "message", "~limited to 3")

		alice.do("POST"+g+"/messages", object{"subject": "s"}).want(400, "error", "INVALID_MESSAGE")
		alice.do("POST"+g+"/messages", object{"subject": strings.Repeat("s", 201), "body": 1}).want(400, "error", "INVALID_SUBJECT")
		post := alice.do("POST"+g+"/messages", object{"subject": "second", "body": object{"n": 2}, "reply_to": "r"}).want(201, "delivered", "2")
		bob.do("GET /api/inbox/pull", nil).want(200, "id", post.at("deliveries.0.message_id"), "envelope.group_message_id", post.at("message_id"), "envelope.reply_to", "r")
		bob.do("GET"+g+"/messages?limit=1", nil).want(200, "count", "1", "has_more", "true", "messages.0.id", post.at("message_id"), "messages.0.from", "agent://alice")
		bob.do("GET"+g+"/messages", nil).want(200, "messages.1.subject", "first")
		carol.do("PUT"+g, object{"name": "New", "settings": object{"history_visible": false}}).want(200, "name", "New", "settings.max_members", "3")
		bob.do("GET"+g+"/messages", nil).want(200, "count", "1")

		carol.do("DELETE"+g+"/members/alice", nil).want(403, "message", "~owner")
		carol.do("DELETE"+g, nil).want(403)
		alice.do("POST"+g+"/leave", nil).want(403)
		carol.do("DELETE"+g+"/members/Bob_2", nil).want(200, "member_count", "2")
		bob.do("POST"+g+"/leave", nil).want(403)
		alice.do("DELETE /api/agents/alice", nil).want(204)
		carol.do("GET /api/agents/carol/groups", nil).want(200, "groups.0.role", "owner")
		carol.do("DELETE"+g, nil).want(204)
		carol.do("GET"+g, nil).want(404, "error", "GROUP_NOT_FOUND")
	})
}

func TestAnADMPGroupSpansNodesAndFamilies(t *testing.T) {
	each(t, func(w *world) {
		alpha, beta := w.node("alpha"), w.node("beta")
		alice, bob, carol := alpha.register("alice"), beta.register("bob"), beta.agent("carol")
		alpha.decide("approve", bob)
		beta.decide("approve", alice)
		made := alice.do("POST /api/groups", object{"name": "team", "access": object{"type": "key", "key": "sesame"}}).want(201)
		g := " /api/groups/" + made.at("id")
		bob.do("POST /api/groups/"+url.PathEscape(made.at("handle"))+"/join", object{"key": "sesame"}).want(200, "members.0.agent_id", "~alpha")
		alice.do("POST"+g+"/members", object{"agent_id": carol.handle}).want(200, "invited", carol.handle, "member_count", "2")
		carol.await("GET /groups/invites", "total", "1")
		carol.do("POST /groups/"+made.at("id")+"/join", nil).want(200)
		bob.do("POST"+g+"/messages", object{"subject": "s", "body": "hello"}).want(201, "delivered", "1", "queued", "1")
		carol.take().want(200, "payload", "hello")
		alice.do("GET /api/inbox/pull", nil).want(200, "body", "hello", "from", bob.handle)
		if found := beta.scan("private"); found["records"] != "" {
			w.Error("the key's hash has left its home")
		}
		bob.do("POST"+g+"/leave", nil).want(200, "group_id", made.at("id"))
		alice.do("GET"+g+"/members", nil).want(200, "members.#", "2")
	})
}

func TestAddingAMemberGetsRoundNoOnesTrustedList(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		alice, bob := alpha.register("alice"), alpha.register("bob")
		bob.do("POST /api/agents/bob/trusted", object{"agent_id": alpha.agent("friend").id}).want(200)
		g := "POST /api/groups/" + alice.do("POST /api/groups", object{"name": "g"}).want(201).at("id")
		alice.do(g+"/members", object{"agent_id": "bob"}).want(200, "invited", "bob", "member_count", "1")
		alice.do(g+"/members", object{"agent_id": alpha.org("acme").add("carol").handle}).want(200, "member_count", "1")
	})
}
