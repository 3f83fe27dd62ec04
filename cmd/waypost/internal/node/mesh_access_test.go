package node_test

import (
	"slices"
	"strings"
)

// meshProbes is probes for the routes under /mesh. It gives carol one more message.
//
// A route that names a thing is aimed at one of carol's. Any other is about its caller, who tries to be carol.
func meshProbes(carol, dave *actor, routes []string) map[string]probe {
	hidden, file := carol.circle("Private", "private_secure"), dave.offer(carol, []byte("private"))
	carol.mesh("PATCH "+hidden+"/policy", object{"admission": "request_access"}).want(200)
	request := dave.mesh("POST /groups/join", object{"invite": strings.TrimPrefix(hidden, "/groups/")}).want(200).at("request_id")
	board := carol.mesh("POST /stores", object{"name": "n", "topic": "private"}).want(201).at("address")
	carol.mesh("POST /task-lists", object{"name": "n", "topic": "private"}).want(201)
	carol.put("private", "k", "v").want(200)
	things := map[string]string{
		"/mesh/groups/{id}": "/mesh" + hidden, "/mesh/mls/groups/{id}": "/mesh/mls" + hidden, "/mesh/stores/{id}": "/mesh/stores/" + board,
		"/mesh/task-lists/{id}": "/mesh/task-lists/" + board, "/mesh/files/transfers/{id}": "/mesh/files/transfers/" + file,
		"/mesh/files/accept/{id}": "/mesh/files/accept/" + file, "/mesh/files/reject/{id}": "/mesh/files/reject/" + file,
		"/mesh/subscribe/{id}": "/mesh/subscribe/" + carol.mesh("POST /subscribe", object{"topic": "private"}).want(200).at("subscription_id"),
	}
	filled := strings.NewReplacer("{agent_id}", carol.hex(), "{machine_id}", carol.hex(), "{user_id}", carol.hex(), "{request_id}", request, "{key}", "k",
		"{tid}", carol.addTask("private"), "{kind}", "tag", "{shard}", "1")
	body := object{"agent_id": dave.hex(), "machine_id": dave.hex(), "topic": board, "epoch": 0, "secret_epoch": 0, "size": 1, "role": "admin", "action": "claim", "kind": "chat"}
	for field := range strings.FieldsSeq("name title body value payload payload_b64 ciphertext ciphertext_b64 nonce_b64 card invite level reason filename sha256") {
		body[field] = "AAAA"
	}
	known := map[string]probe{
		"GET /mesh/upgrade":                       {target: "/mesh/upgrade", own: []string{"update_available", "false"}},
		"POST /federation/v1/files/{id}/{number}": {target: "/federation/v1/files/" + file + "/0", body: "private"},
		"POST /mesh/groups/join":                  {target: "/mesh/groups/join", body: object{"invite": strings.TrimPrefix(carol.circle("Shut", "private_secure"), "/groups/")}},
	}
	for _, route := range routes {
		_, path, _ := strings.Cut(route, " ")
		if _, special := known[route]; special || !strings.HasPrefix(path, "/mesh/") || path == "/mesh/health" || path == "/mesh/gui" {
			continue
		}
		p := probe{target: filled.Replace(path), body: body, selecting: carol.id}
		if before, after, names := strings.Cut(path, "{id}"); names {
			p.target, p.selecting = things[before+"{id}"]+filled.Replace(after), ""
		} else if strings.HasPrefix(route, "POST") && slices.Contains(strings.Fields("/mesh/publish /mesh/subscribe /mesh/stores /mesh/task-lists /mesh/shutdown"), path) {
			p.selecting = "" // its body names the thing
		}
		if strings.HasSuffix(path, "/policy") { // it takes no field but its own
			p.body = object{"admission": "open_join"}
		}
		known[route] = p
	}
	return known
}
