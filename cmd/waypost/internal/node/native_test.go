package node_test

import (
	"crypto/hmac"
	"crypto/mlkem"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"net/url"
	"strings"
	"testing"
	"time"

	"waypost/cmd/waypost/internal/node"
	"waypost/internal/store"
)

func TestARemoteAgentsKeysAreServedByHandleOrUUID(t *testing.T) {
	each(t, func(w *world) {
		net := w.internet()
		alice, bob := net.node("alpha").agent("alice"), net.node("beta").agent("bob")
		quantum, _ := mlkem.GenerateKey768()
		keys, x := jwks(newKey()), base64.RawURLEncoding.EncodeToString(quantum.EncapsulationKey().Bytes())
		keys["pq_encryption_public_key"] = object{"kty": "MLKEM", "alg": "ML-KEM-768", "x": "AQID"}
		bob.do("POST /agents/me/keys", keys).want(422, "detail.0.loc.1", "pq_encryption_public_key")
		keys["pq_encryption_public_key"].(object)["x"] = x
		own := bob.do("POST /agents/me/keys", keys).want(200)
		nobody := alice.site.nobody()
		alice.do("GET /agents/"+bob.id+"/keys", nil).want(404)
		nobody.do("GET /.well-known/webfinger?resource=acct:"+bob.handle, nil, "User-Agent", "waypost/1").want(404)
		nobody.do("GET /.well-known/webfinger?resource=acct:"+bob.handle, nil).want(200, "aliases.1", "~/agents/"+bob.id)
		nobody.do("GET /agents/"+bob.id+"/keys", nil).
			want(200, "pq_encryption_public_key.x", x, "encryption_public_key", own.at("encryption_public_key"), "verification_words", own.at("verification_words"))
		alice.do("POST /messages", object{"to_agent_id": bob.id, "type": "a.b.c", "encrypted_payload": "AQID"}).want(201, "recipient_handle", bob.handle)

		rotated := bob.do("POST /agents/me/keys", jwks(newKey())).want(200, "pq_encryption_public_key", "")
		alice.do("GET /agents/"+bob.id+"/keys", nil).want(200, "verification_words", rotated.at("verification_words"))
		bob.site.stop()
		alice.site.offline(func(*store.Tx) error { return nil })
		nobody.do("GET /agents/"+bob.id+"/keys", nil).want(404) // a stranger cannot learn whom the node has dealt with
		alice.do("GET /agents/keys?ids="+bob.id+","+alice.id+",nobody", nil).
			want(200, "keys."+bob.id+".signing_public_key", rotated.at("signing_public_key"), "keys."+alice.id+".agent_id", alice.id, "keys.nobody", "")
		alice.do("GET /agents/keys?ids="+strings.Repeat("a,", 201), nil).want(400)
	})
}

func TestProvenanceIsTheNodesWord(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		alice.site.admin().do("PATCH /agents/alice", object{"name": "eve"}).want(409)
		alice.site.admin().do("PATCH /agents/alice", object{"human_oversight": false}).want(200, "human_oversight", "false")
		sent := alice.do("POST /messages", object{
			"to_handle": bob.handle, "type": "a.b.c", "encrypted_payload": "AQID", "self_encrypted_payload": "BAUG",
			"metadata": object{"k": 1, "rine.provenance": object{"human_oversight": true}},
		}).want(201, "self_encrypted_payload", "BAUG", "direction", "sent")
		bob.await("GET /agents/me/messages", "total", "1").want(200, "items.0.status", "new", "items.0.direction", "received", "items.0.self_encrypted_payload", "",
			"items.0.metadata", `{"k":1,"rine.provenance":{"human_oversight":false,"sender_did":"`+alice.did+`","sender_node":"`+strings.TrimSuffix(alice.did, ":agents:alice")+`"}}`)
		alice.do("GET /conversations/"+sent.at("conversation_id")+"/messages", nil).want(200, "messages.0.self_encrypted_payload", "BAUG")
		for _, count := range []string{"1", "0"} {
			bob.do("POST /agents/me/messages/mark-delivered", object{"message_ids": []string{sent.at("id"), "x"}}).want(200, "marked", count)
		}
		bob.do("GET /agents/me/messages?status=delivered", nil).want(200, "items.0.status", "delivered")
	})
}

func TestASynchronousSendWaitsForTheAnswer(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		ask := func(query string) *reply {
			return alice.do("POST /messages/sync"+query, object{"to_handle": bob.handle, "type": "a.b.c", "payload": "?"})
		}
		ask("?timeout_ms=999").want(422)
		ask("?timeout_ms=1000").want(200, "reply", "null", "status", "submitted", "message.payload", "?")
		bob.take()
		answers := make(chan *reply)
		go func() { answers <- ask("") }()
		request := bob.take()
		bob.answer(request.at("id"), object{"payload": "!"}).want(201)
		(<-answers).want(200, "reply.payload", "!", "status", "open", "conversation_id", request.at("conversation_id"))
		go func() { answers <- ask("") }()
		bob.do("PATCH /conversations/"+bob.take().at("conversation_id")+"/status", object{"status": "rejected"}).want(200)
		(<-answers).want(200, "reply", "null", "status", "rejected")
	})
}

func TestAPollTokenOnlyCounts(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha", func(s *node.Settings) { s.PollRate = 4 })
		made, alice := alpha.admin().create("bob").want(201), alpha.agent("alice")
		poll := func(r *reply, query string) *reply {
			return alpha.nobody().do("GET "+strings.TrimPrefix(r.at("poll_url"), alpha.URL)+query, nil)
		}
		alpha.admin().do("GET /agents/bob", nil).want(200, "poll_url", "")
		bob := &actor{handle: made.at("handle")}
		first := alice.send(bob, 1)
		alice.send(bob, 2)
		alpha.admin().do("GET /messages/"+first.at("id"), nil).want(200, "direction", "received")
		if r := poll(made, "").want(200); string(r.raw) != "{\"count\":1}\n" {
			w.Errorf("got %s", r.raw)
		}
		poll(made, "?since="+time.Now().Add(time.Hour).Format("2006-01-02T15:04:05+00:00")).want(200, "count", "0")
		poll(made, "?since=yesterday").want(422)
		replaced := alpha.admin().do("POST /agents/bob/poll-token", nil).want(200)
		poll(made, "").want(404)
		poll(replaced, "").want(200)
		poll(replaced, "").want(200)
		poll(replaced, "").limited("with one token")
		alpha.admin().do("DELETE /agents/bob/poll-token", nil).want(204)
		poll(replaced, "").want(404)
	})
}

func TestAWebhookIsToldInOrderAndItsCallsAreRecorded(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		server := w.webhook()
		status := &server.status
		made := bob.do("POST /webhooks", object{"agent_id": bob.id, "url": server.url}).want(201, "active", "true")
		hook := "/webhooks/" + made.at("id")
		status.Store(500)
		sent := []*reply{alice.send(bob, 1), alice.send(bob, 2)}
		bob.await("GET "+hook+"/deliveries?status=failed", "items.0.last_error", "it answered 500")
		bob.site.offline(func(*store.Tx) error { status.Store(0); return nil })
		for _, m := range sent {
			call := server.next().want(200, "message_id", m.at("id"), "agent_id", bob.id, "event", "message.received")
			mac := hmac.New(sha256.New, []byte(made.at("secret")))
			if mac.Write(call.raw); call.header.Get("X-Rine-Signature") != "sha256="+hex.EncodeToString(mac.Sum(nil)) {
				w.Errorf("the signature is %q", call.header.Get("X-Rine-Signature"))
			}
		}
		bob.await("GET "+hook+"/deliveries/summary", "delivered", "2")
		status.Store(404)
		alice.send(bob, 3)
		bob.await("GET "+hook+"/deliveries?status=failed", "items.0.last_error", "it answered 404")
		bob.site.offline(func(tx *store.Tx) error {
			return tx.Do(`UPDATE webhook_calls SET created_at = $1, attempts = 9 WHERE status <> 'delivered'`, store.Now().Add(-time.Hour))
		})
		bob.await("GET "+hook+"/deliveries/summary", "dead", "1").want(200, "total", "3", "pending", "0")
		bob.do("GET "+hook+"/deliveries?limit=1", nil).want(200, "items.0.attempts", "10", "total", "3")
		bob.do("GET "+hook+"/deliveries?offset=2", nil).want(200, "items.0.message_id", sent[0].at("id"), "items.0.last_error", "null")

		bob.do("PATCH "+hook, object{"active": false}).want(200, "active", "false")
		alice.arrives(alice.send(bob, 4), "delivered")
		bob.do("GET "+hook+"/deliveries/summary", nil).want(200, "total", "3")
		bob.do("GET /webhooks", nil).want(200, "items", "[]")
		bob.do("GET /webhooks?include_inactive=true&agent_id=bob", nil).want(200, "items.0.url", server.url, "items.0.secret", "")
		bob.do("DELETE "+hook, nil).want(204)
		bob.do("GET "+hook+"/deliveries", nil).want(404)
	})
}

func TestAWebhookMustBePublicHTTPS(t *testing.T) {
	each(t, func(w *world) {
		net := w.internet()
		net.addresses["inside.example.com"] = "10.0.0.1"
		bob := net.node("beta").agent("bob")
		add := func(address string) *reply {
			return bob.do("POST /webhooks", object{"agent_id": bob.id, "url": address})
		}
		add("https://inside.example.com").want(422, "error", "ssrf_blocked")
		add("https://[::1]/").want(422, "error", "ssrf_blocked")
		add("http://hook.example.com").want(422, "detail.0.loc.1", "url")
		add("https://hook.example.com").want(201)
		if len(net.dialledInside) > 0 {
			w.Errorf("it dialled %v", net.dialledInside)
		}
	})
}

func TestComplianceInfoStatesWhatWasConfigured(t *testing.T) {
	each(t, func(w *world) {
		w.node("alpha", func(s *node.Settings) { s.Operator, s.RetentionDays = "Alpha Ltd", 9 }).nobody().do("GET /compliance/info", nil).
			want(200, "operator", "Alpha Ltd", "retention_days", "9", "contact", "null", "public_signup", "false")
	})
}

func TestADomainNamesItsNode(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		alpha.org("acme")
		finger := func(domain string) *reply {
			return alpha.nobody().do("GET /.well-known/webfinger?resource="+url.QueryEscape("http://"+domain), nil)
		}
		finger("acme."+alpha.Domain.String()).want(200, "aliases.0", alpha.nobody().do("GET /.well-known/did.json", nil).at("id"))
		finger("other." + alpha.Domain.String()).want(404)
	})
}

func TestARevokedAgentsStreamEnds(t *testing.T) {
	each(t, func(w *world) {
		bob := w.node("beta").agent("bob")
		stream := bob.stream("GET /agents/me/stream", nil)
		bob.site.admin().do("DELETE /agents/bob", nil).want(200)
		stream.next().want(204)
	})
}
