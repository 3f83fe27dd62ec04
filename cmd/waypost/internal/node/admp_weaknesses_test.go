package node_test

import (
	"net/http"
	"strings"
	"testing"

	"waypost/cmd/waypost/internal/node"
)

// Each case is a fault of ADMP's original server. TestAnEnvelopeSignatureCountsOnceAndForOneMessage has replayed and
// redirected envelopes, TestAGitHubHandleCountsOnlyWithTheAgentsKey the empty proof, and package egress DNS rebinding.
func TestTheOriginalsWeaknessesAreRefused(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha", func(s *node.Settings) { s.InboxCap = 3 })
		alice, bob, eve := alpha.register("alice"), alpha.register("bob"), alpha.register("eve")
		key := alpha.admin().issue(object{})
		const toBob, chosenID = "POST /api/agents/bob/messages", "01900000-0000-7000-8000-000000000001"
		alice.do(toBob, object{"version": "1.0", "subject": "hers", "id": chosenID}).want(201, "message_id", chosenID)

		// Anyone, or any issued key, reads inboxes and secrets, and deletes agents.
		for _, route := range []string{"POST /api/agents/bob/inbox/pull", "DELETE /api/agents/bob", "GET /api/agents/bob/webhook", "GET /webhooks"} {
			alpha.nobody().do(route, nil).want(401)
			key.do(route, nil).want(403)
		}
		// A header is believed over the signer, and a group with a key lets anyone in.
		group := "POST /api/groups/" + alice.do("POST /api/groups", object{"name": "g", "access": object{"type": "key", "key": "k"}}).want(201).at("id")
		eve.do(group+"/messages", object{"subject": "s", "body": 1}, "X-Agent-ID", "alice").want(403)
		eve.do(group+"/join", nil).want(403)
		eve.do(group+"/join", object{"key": "K"}).want(403)
		alice.do("POST /api/groups", object{"name": "g", "access": "key-protected"}).want(400)
		// An unknown sender is not verified.
		for _, from := range []string{"agent://alice", "agent://nobody"} {
			key.do(toBob, eve.envelope(from, "bob", "{}")).want(403)
		}
		// A reused id overwrites another's message, and anyone may answer that.
		if eve.do(toBob, object{"version": "1.0", "subject": "mine", "id": chosenID}).want(201).at("message_id") == chosenID {
			w.Error("two messages have one id")
		}
		eve.do("POST /api/agents/eve/messages/"+chosenID+"/reply", object{"version": "1.0", "subject": "s"}).want(404, "error", "MESSAGE_NOT_FOUND")
		bob.do("GET /api/inbox/pull", nil).want(200, "id", chosenID, "subject", "hers")
		// A nack revives what was acknowledged.
		bob.do("POST /api/inbox/"+chosenID+"/ack", nil).want(200)
		bob.do("POST /api/agents/bob/messages/"+chosenID+"/nack", nil).want(400, "error", "NACK_FAILED")
		// Importing someone's key gives their DID.
		alpha.nobody().do("POST /api/agents/register", object{"agent_id": "twin", "public_key": b64(alice.key[32:])}).want(400, "message", "~another agent's")
		alpha.register("twin")
		// The limits are only advertised.
		eve.do(toBob, object{"version": "1.0", "subject": "s", "body": strings.Repeat("x", 4<<20)}).want(413)
		alice.do(group+"/messages", object{"subject": "s", "body": strings.Repeat("x", 1<<20)}).want(400, "error", "BODY_TOO_LARGE")
		eve.post(bob).want(201)
		eve.post(bob).want(201)
		eve.post(bob).want(429, "error", "INBOX_FULL")
	})
}

func TestAPublicNodeCallsNoWebhookOnLoopbackOrOverHTTP(t *testing.T) {
	each(t, func(w *world) {
		n := w.internet()
		n.addresses["inside.example.com"] = "127.0.0.1"
		bob := n.node("beta").agent("bob")
		for _, address := range []string{"http://hooks.example.com", "https://localhost", "https://inside.example.com"} {
			bob.do("POST /api/agents/bob/webhook", object{"webhook_url": address}).want(400, "error", "WEBHOOK_CONFIG_FAILED")
			bob.site.admin().do("POST /api/agents/register", object{"webhook_url": address}).want(400, "error", "REGISTRATION_FAILED")
		}
	})
}

func TestANodeCanRequireSignaturesToCoverTheBody(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha", func(s *node.Settings) { s.RequireDigest = true })
		alice, bob := alpha.register("alice"), alpha.register("bob")
		alice.post(bob).want(401, "message", "~Digest")
		bob.do("GET /api/inbox/pull", nil).want(204)
		alice.covers = "(request-target) host date digest"
		const route = "POST /api/agents/bob/messages"
		seen, replayed := alice.request(route, object{"version": "1.0", "subject": "a"}), alice.request(route, object{"version": "1.0", "subject": "b"})
		replayed.Header = seen.Header
		w.send(seen).want(http.StatusCreated)
		w.send(replayed).want(401)
	})
}
