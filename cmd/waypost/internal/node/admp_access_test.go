package node_test

import "strings"

// admpProbes is probes for the routes under /api. It gives carol one more message.
func admpProbes(acme, carol, dave, remote *actor) map[string]probe {
	agent, message := "/agents/"+carol.id, dave.post(carol).want(201).at("message_id")
	envelope := object{"version": "1.0", "subject": "s", "from": dave.handle}
	group := "/api/groups/" + carol.do("POST /api/groups", object{"name": "private"}).want(201).at("id")
	carol.do("POST /api"+agent+"/outbox/domain", object{"domain": "example.com"}).want(201)
	known := map[string]probe{
		"POST /api/agents/register":                             {target: "/api/agents/register", body: object{"tenant_id": "acme"}},
		"POST /api/agents/{agentId}/approve":                    {target: "/api/agents/" + remote.handle + "/approve", body: object{"tenant_id": "acme"}},
		"POST /api/agents/{agentId}/reject":                     {target: "/api" + agent + "/reject"},
		"POST /api/agents/{agentId}/messages":                   {target: "/api" + agent + "/messages", body: envelope},
		"POST /api/agents/{agentId}/inbox/pull":                 {target: "/api" + agent + "/inbox/pull"},
		"POST /api/agents/{agentId}/messages/{messageId}/ack":   {target: "/api/agents/mallory/messages/" + message + "/ack"},
		"POST /api/agents/{agentId}/messages/{messageId}/nack":  {target: "/api" + agent + "/messages/" + message + "/nack"},
		"POST /api/agents/{agentId}/messages/{messageId}/reply": {target: "/api/agents/mallory/messages/" + message + "/reply", body: envelope},
		"GET /api/messages/{messageId}/status":                  {target: "/api/messages/" + message + "/status"},

		"GET /api/inbox/pull":             {target: "/api/inbox/pull", selecting: carol.id},
		"POST /api/inbox/pull":            {target: "/api/inbox/pull", selecting: carol.id},
		"POST /api/inbox/{messageId}/ack": {target: "/api/inbox/" + message + "/ack"},
		"POST /api/agents/tenants":        {target: "/api/agents/tenants", body: object{"tenant_id": "x"}},
		"GET /api/stats":                  {target: "/api/stats", own: []string{"messages.total", "0"}},
		"POST /api/keys/issue":            {target: "/api/keys/issue", body: object{"client_id": "x", "tenant_id": "acme"}},
		"GET /api/keys":                   {target: "/api/keys", own: []string{"#", "0"}},
		"POST /api/groups":                {target: "/api/groups", body: object{"name": "x"}, selecting: carol.id},
		"GET /api/groups/{groupId}":       {target: group, own: []string{"members", "", "settings", ""}},
	}
	filled := strings.NewReplacer("{agentId}", carol.id, "{trustedAgentId}", dave.id, "{messageId}", message, "/api/groups/{groupId}", group,
		"{tenantId}", "acme", "{id}", acme.issue(object{}).id)
	body := object{"agent_id": dave.id, "github_handle": "x", "subject": "s", "body": "b", "name": "x"}
	for prefix, routes := range map[string]string{
		"/api/agents/{agentId}": `GET: DELETE: POST:/heartbeat POST:/rotate-key GET:/trusted POST:/trusted DELETE:/trusted/{trustedAgentId}
			GET:/webhook POST:/webhook DELETE:/webhook POST:/verify/github POST:/verify/cryptographic GET:/identity GET:/inbox/stats POST:/inbox/reclaim GET:/groups
			GET:/outbox/domain POST:/outbox/domain DELETE:/outbox/domain POST:/outbox/domain/verify POST:/outbox/send GET:/outbox/messages GET:/outbox/messages/{messageId}`,
		"/api/groups/{groupId}":          `PUT: DELETE: GET:/members POST:/members DELETE:/members/{agentId} POST:/join POST:/leave GET:/messages POST:/messages`,
		"/api/agents/tenants/{tenantId}": `GET: DELETE: GET:/agents GET:/pending`,
		"/api/keys/{id}":                 `DELETE:`,
	} {
		for route := range strings.FieldsSeq(routes) {
			method, rest, _ := strings.Cut(route, ":")
			known[method+" "+prefix+rest] = probe{target: filled.Replace(prefix + rest), body: body}
		}
	}
	return known
}
