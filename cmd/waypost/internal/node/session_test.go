package node_test

import (
	"testing"
)

const sessions = "/api/v0/sessions"

func (a *actor) define(name string) *actor {
	a.site.w.Helper()
	r := a.do("POST /api/v0/agents", object{"name": name, "instructions": "Be brief.", "model": "small", "tools": []string{"search"}}).want(200)
	return &actor{site: a.site, id: r.at("id"), handle: r.at("handle"), apiKey: r.at("api_key")}
}

func (a *actor) session(agents ...*actor) string {
	a.site.w.Helper()
	var ids []string
	for _, agent := range agents {
		ids = append(ids, agent.id)
	}
	return sessions + "/" + a.do("POST "+sessions, object{"name": "s", "starting_prompt": "Begin", "agent_ids": ids}).want(200, "state", "INIT").at("id")
}

func TestADefinitionBelongsToAnOrdinaryAgent(t *testing.T) {
	each(t, func(w *world) {
		alice := w.node("alpha").agent("alice")
		admin := alice.site.admin()
		helper := admin.define("helper")
		alice.send(helper, "hello")
		helper.take().want(200, "payload", "hello")
		admin.do("POST /api/v0/agents", object{"name": "Alice", "instructions": "", "model": ""}).want(409)
		admin.do("POST /api/v0/agents", object{"name": "x"}).want(400)
		admin.do("PUT /api/v0/agents/"+alice.id, object{"model": "large", "routes": []object{{"pattern": "*.py"}}}).want(200, "tools", "[]", "routes.0.pattern", "*.py")
		admin.do("PUT /api/v0/agents/helper", object{"name": "alice", "model": "lost"}).want(409)
		admin.do("PUT /api/v0/agents/helper", object{"name": "aide"}).want(200, "handle", helper.handle, "model", "small")
		helper.do("GET /api/v0/agents/aide", nil).want(200, "instructions", "Be brief.")
		helper.do("PUT /api/v0/agents/aide", object{"instructions": "Anything goes."}).want(403)
		admin.do("GET /api/v0/agents?namespace=default", nil).lists("", "name", "alice aide")

		admin.do("DELETE /api/v0/agents/"+helper.id, nil).want(204)
		admin.do("GET /api/v0/agents", nil).lists("", "name", "alice")
		admin.do("POST "+sessions, object{"name": "s", "starting_prompt": "p", "agent_ids": []string{alice.id, helper.id}}).want(404)
		alice.hasMessages(0)
		admin.do("PUT /api/v0/agents/"+helper.id, object{"active": true}).want(200, "active", "true")
		admin.session(helper)
	})
}

func TestASessionFollowsItsAgents(t *testing.T) {
	each(t, func(w *world) {
		admin := w.node("alpha").admin()
		one, two := admin.define("one"), admin.define("two")
		s := admin.session(one, two)
		first, second := one.take().want(200, "payload.0.text", "Begin").at("id"), two.take().at("id")
		one.answer(first, object{"type": "rine.v1.status_update", "payload": "thinking"}).want(201)
		admin.do("GET "+s, nil).want(200, "state", "BUSY", "started_at", "~Z", "agents.1.model", "small")
		two.answer(second, object{"payload": "Two's view"}).want(201)
		admin.do("GET "+s, nil).want(200, "state", "BUSY")
		one.answer(first, object{"payload": "One's view"}).want(201)
		admin.do("GET "+s+"/messages", nil).lists("", "content", "Begin One's view Two's view")

		admin.do("PUT "+s, object{}).want(400)
		admin.do("PUT "+s, object{"waiting_timeout_seconds": 1, "metadata": object{"k": 1}}).want(200, "name", "s", "metadata.k", "1")
		admin.await("GET "+sessions+"?state=IDLE", "#", "1").want(200, "0.state", "IDLE")
		admin.do("PUT "+s+"/state", object{"state": "BUSY"}).want(400, "error.message", "~from IDLE to BUSY")

		admin.do("POST "+s+"/messages", object{"content": "More"}).want(200, "state", "READY")
		one.answer(one.take().want(200, "payload.0.text", "~two: Two's view", "payload.1.text", "More").at("id"), object{"type": "rine.v1.error", "payload": "It broke"}).want(201)
		admin.do("GET "+s, nil).want(200, "state", "ERROR", "termination_reason", "It broke", "terminated_at", "~Z")
		admin.do("PUT "+s, object{"waiting_timeout_seconds": 600}).want(200)
		two.do("PUT "+s+"/state", object{"state": "started", "container_id": "c1"}).want(200, "state", "READY", "container_id", "c1", "termination_reason", "null")

		unfinished := two.take().at("conversation_id")
		admin.do("DELETE "+s, nil).want(204)
		admin.do("GET "+s, nil).want(404)
		admin.do("GET "+sessions, nil).want(200, "#", "0")
		two.do("GET /conversations/"+unfinished, nil).want(200, "status", "canceled")
	})
}

func TestASessionIsItsOwners(t *testing.T) {
	each(t, func(w *world) {
		admin := w.node("alpha").admin()
		agent, use := admin.define("helper"), rule("sessions", "create", "get", "list", "update", "delete")
		ann, ben := admin.account("ann", "default", use), admin.account("ben", "default", use)
		s := ann.session(agent)
		for _, route := range []string{"GET " + s, "PUT " + s, "PUT " + s + "/state", "POST " + s + "/remix", "DELETE " + s, "GET " + s + "/messages", "GET " + sessions + "?created_by=ann"} {
			ben.do(route, object{"name": "x", "state": "READY"}).want(403, "error.code", "FORBIDDEN")
		}
		admin.site.agent("bystander").do("PUT "+s+"/state", object{"state": "READY"}).want(403)
		ben.do("GET "+sessions, nil).want(200, "#", "0")
		ann.do("POST "+s+"/remix", object{"name": "next"}).want(200, "starting_prompt", "Begin", "agents.0.id", agent.id, "created_by", "ann", "parent_session_id", s[len(sessions)+1:])
		admin.do("GET "+sessions+"?created_by=ann", nil).lists("", "name", "next s")
	})
}

func TestASessionGoesOnWithoutADeletedAgent(t *testing.T) {
	each(t, func(w *world) {
		alice, _ := w.neighbours()
		admin := alice.site.admin()
		id := admin.do("POST /api/v0/sessions", object{"name": "s", "starting_prompt": "x", "agent_ids": []string{"alice", "bob"}}).want(200).at("id")
		admin.do("DELETE /api/v0/agents/bob", nil).want(204)
		admin.do("POST /api/v0/sessions/"+id+"/messages", object{"content": "y"}).lists("agents", "name", "alice")
	})
}
