package node_test

import (
	"strings"
	"testing"
)

func (a *actor) put(store, key, value string) *reply {
	return a.mesh("PUT /stores/"+store+"/"+key, object{"value": b64([]byte(value)), "content_type": "text/plain"})
}

func (a *actor) addTask(list string) string {
	return a.mesh("POST /task-lists/"+list+"/tasks", object{"title": "Count the geese"}).want(201).at("task_id")
}

func (a *actor) advance(list, task, action string) *reply {
	return a.mesh("PATCH /task-lists/"+list+"/tasks/"+task, object{"action": action})
}

func TestAStoreIsSharedAndReadWhileItsHomeIsDown(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		far := bob.mesh("POST /stores", object{"name": "Notes", "topic": "Team.Notes"}).want(201, "id", "Team.Notes").at("address")
		bob.put("team.notes", "a%2Fb", "hello").want(200)
		alice.mesh("GET /stores/"+far+"/keys", nil).want(404)
		alice.mesh("POST /stores/nothing@"+bob.site.Domain.String()+"/join", nil).want(404)
		alice.mesh("POST /stores/"+far+"/join", nil).want(200, "id", far)
		alice.mesh("GET /stores", nil).lists("stores", "topic", far)
		created := alice.mesh("GET /stores/"+far+"/a%2Fb", nil).want(200, "value", b64([]byte("hello")), "content_type", "text/plain", "metadata", "{}",
			"content_hash", "ea8f163db38682925e4491c5e58d4bb3506ef8c14eb78a86e908c5624a67200f").at("created_at")
		alice.put(far, "a%2Fb", "changed").want(200)
		alice.put(far, "empty", "").want(200)
		alice.put(far, "large", strings.Repeat("x", 64<<10+1)).want(413)
		bob.mesh("GET /stores/team.notes/a%2Fb", nil).want(200, "size", "7", "created_at", created)
		alice.mesh("DELETE /stores/"+far+"/a%2Fb", nil).want(200)
		alice.mesh("GET /stores/"+far+"/a%2Fb", nil).want(404, "code", "key_not_found")

		bob.site.stop()
		alice.mesh("GET /stores/"+far+"/keys", nil).lists("keys", "key", "empty")
		alice.put(far, "k", "v").want(503, "error", "~home node, "+bob.site.Domain.String())
		bob.site.start()
		bob.mesh("DELETE /stores/team.notes", nil).want(200)
		alice.awaitMesh("/stores", "stores", "[]")
	})
}

func TestAPrivateBoardIsForContacts(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		far := bob.mesh("POST /task-lists", object{"name": "n", "topic": "work", "private": true}).want(201).at("address")
		bob.site.agent("colleague").mesh("POST /task-lists", object{"name": "n", "topic": "work"}).want(201, "address", far)
		alice.mesh("POST /task-lists/"+far+"/join", nil).want(403, "code", "not_a_contact")
		bob.trust(alice, "known")
		alice.mesh("POST /task-lists/"+far+"/join", nil).want(200)
		alice.mesh("DELETE /task-lists/"+far, nil).want(200)
		bob.mesh("GET /task-lists", nil).lists("task_lists", "id", "work")
	})
}

func TestATaskIsClaimedAndThenCompleted(t *testing.T) {
	near(t, func(_ *world, alice, bob *actor) {
		list := bob.mesh("POST /task-lists", object{"name": "n", "topic": "work"}).want(201).at("address")
		alice.mesh("POST /task-lists", object{"name": "n", "topic": list}).want(201)
		task, tasks := alice.addTask(list), "/task-lists/"+list+"/tasks"
		alice.mesh("POST "+tasks, object{"title": " "}).want(400)
		bob.mesh("GET "+tasks, nil).want(200, "tasks.0.id", task, "tasks.0.state", "empty", "tasks.0.assignee", "null", "tasks.#", "1")
		alice.advance(list, task, "steal").want(400)
		alice.advance(list, alice.hex(), "claim").want(404)
		alice.advance(list, task, "complete").want(409)
		alice.advance(list, task, "Claim").want(200)
		alice.advance(list, task, "claim").want(200)
		alice.mesh("GET "+tasks, nil).want(200, "tasks.0.state", "claimed:"+alice.hex())
		bob.advance(list, task, "claim").want(409, "error", "~"+alice.handle)
		bob.advance(list, task, "complete").want(409)
		alice.advance(list, task, "complete").want(200)
		bob.mesh("GET "+tasks, nil).want(200, "tasks.0.state", "done:"+alice.hex(), "tasks.0.assignee", alice.hex())
	})
}
