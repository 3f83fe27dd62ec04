package node_test

import (
	"bytes"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"
	"testing"
	"time"
)

// verbatim encodes as JavaScript would, without escaping HTML.
func verbatim(v any, indent string) string {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", indent)
	_ = encoder.Encode(v)
	return text.String()
}

func TestTheADMPQuickStart(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		alice, bob := alpha.register("agent://my-agent"), alpha.register("Bob_2.0")
		const body = `{"z":1,"a":"<é>"}`
		envelope := alice.envelope("agent://my-agent", "agent://Bob_2.0", body)
		id := alice.do("POST /api/agents/agent%3A%2F%2FBob_2.0/messages", verbatim(envelope, "  ")).want(201).at("message_id")
		bob.do("POST /api/agents/Bob_2.0/inbox/pull", nil).want(200, "message_id", id, "envelope.body", body, "envelope.subject", "greeting",
			"envelope.timestamp", envelope["timestamp"].(string), "envelope.signature.sig", envelope["signature"].(object)["sig"].(string))
		bob.do("POST /api/agents/Bob_2.0/messages/"+id+"/reply", object{"version": "1.0", "subject": "re", "body": object{"ok": true}}).want(200)
		alice.do("POST /api/agents/agent://my-agent/inbox/pull", nil).want(200, "envelope.correlation_id", id, "envelope.from", "agent://Bob_2.0")

		alpha.nobody().do("POST /api/agents/register", object{"agent_id": "MY-AGENT"}).want(400, "error", "REGISTRATION_FAILED")
		alpha.nobody().do("POST /api/agents/register", nil).want(201, "agent_id", "~agent-", "registration_mode", "legacy")
		alpha.nobody().do("POST /api/agents/register", object{"public_key": b64(make([]byte, 32))}).want(400, "message", "~small order")
	})
}

func TestAnEnvelopeSignatureCountsOnceAndForOneMessage(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		alice, bob := alpha.register("alice"), alpha.register("bob")
		alpha.register("carol")
		const toBob = "POST /api/agents/bob/messages"
		edited := func(field string, value any) object {
			e := alice.envelope("alice", "bob", "{}")
			e[field] = value
			return e
		}
		alice.do(toBob, edited("body", object{"n": 2})).want(403, "error", "INVALID_SIGNATURE")
		alice.do(toBob, edited("correlation_id", "c")).want(403, "error", "INVALID_SIGNATURE")
		alice.do(toBob, edited("timestamp", "2020-01-01T00:00:00Z")).want(400, "error", "INVALID_TIMESTAMP")
		alice.do(toBob, bob.envelope("alice", "bob", "{}")).want(403, "error", "INVALID_SIGNATURE")
		alice.do(toBob, alice.envelope("carol", "bob", "{}")).want(403, "error", "FORBIDDEN")
		alice.do(toBob, alice.envelope("alice", "carol", "{}")).want(400, "error", "SEND_FAILED")

		envelope := alice.envelope("alice", "bob", "{}")
		id := alice.do(toBob, envelope).want(201).at("message_id")
		envelope["id"] = "another"
		alice.do(toBob, envelope).want(201, "message_id", id)
		envelope["subject"] = "altered"
		alice.do(toBob, envelope).want(400, "error", "SEND_FAILED")
		bob.hasMessages(1)
	})
}

func TestARelayedEnvelopeCannotPassForALocalAgents(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.node("alpha").register("alice"), w.node("beta").register("bob")
		bob.site.decide("approve", alice)
		exchange := func() *reply {
			alice.do("POST /api/agents/"+bob.handle+"/messages", alice.envelope("agent://alice", bob.handle, `{"n":1}`)).want(201)
			return bob.do("POST /api/agents/bob/inbox/pull", object{"timeout": 50}).want(200, "from", alice.handle)
		}
		first := exchange().want(200, "envelope.from", "agent://alice")
		alice.await("GET /api/messages/"+first.at("message_id")+"/status", "status", "delivered")
		bob.site.register("alice")
		exchange().want(200, "envelope.from", "agent://"+alice.handle, "envelope.signature.signed_from", "agent://alice")
	})
}

func TestRequestSignaturesAreRefusedWithTheirCause(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		bob := alpha.register("bob")
		const pull = "POST /api/agents/bob/inbox/pull"
		altered := func(old, with string) *reply {
			req := bob.request(pull, nil, "X-Api-Key", alpha.AdminKey) // a failed signature must not fall through to this
			req.Header.Set("Signature", strings.Replace(req.Header.Get("Signature"), old, with, 1))
			return w.send(req)
		}
		altered("keyId", "keyld").want(400, "error", "INVALID_SIGNATURE_HEADER", "code", "INVALID_SIGNATURE_HEADER")
		altered("ed25519", "rsa-sha256").want(400, "error", "UNSUPPORTED_ALGORITHM")
		altered(" date", "").want(400, "error", "DATE_HEADER_REQUIRED")
		altered("(request-target) ", "").want(400, "error", "INSUFFICIENT_SIGNED_HEADERS")
		altered(" host", "").want(401, "error", "SIGNATURE_INVALID")
		altered(`"bob"`, `"nobody"`).want(401, "error", "SIGNATURE_INVALID")
		bob.do(pull, nil, "Date", time.Now().Add(-6*time.Minute).UTC().Format(http.TimeFormat)).want(403, "error", "REQUEST_EXPIRED")
		alpha.nobody().do(pull, nil).want(401, "error", "API_KEY_REQUIRED")
		alpha.nobody().do(pull, nil, "X-Api-Key", "wrong").want(401, "error", "INVALID_API_KEY")
		alpha.nobody().do(pull, nil, "X-Api-Key", alpha.AdminKey).want(204)
	})
}

func jwks(key ed25519.PrivateKey) object {
	x := base64.RawURLEncoding.EncodeToString(key[32:])
	return object{"signing_public_key": object{"kty": "OKP", "crv": "Ed25519", "x": x}, "encryption_public_key": object{"kty": "OKP", "crv": "X25519", "x": x}}
}

func TestAnAgentsKeyCanBeReplaced(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		old := &actor{site: alpha, keyID: "bob", key: newKey()}
		created := jwks(old.key)
		created["name"] = " Bob "
		id := alpha.admin().do("POST /agents", created).want(201, "name", "bob", "human_oversight", "true", "revoked_at", "null").at("id")
		renewed := &actor{site: alpha, keyID: id, key: newKey()}
		old.do("POST /agents/bob/keys", jwks(renewed.key)).want(401, "code", "digest_required")
		old.covers = "(request-target) host date digest"
		old.do("POST /agents/bob/keys", jwks(renewed.key)).want(200)
		old.do("GET /agents/me", nil).want(401)
		renewed.do("GET /agents", nil).want(200, "total", "1", "items.0.id", id)
		alpha.nobody().do("GET /agents/"+id+"/keys", nil).want(200, "signing_public_key.x", base64.RawURLEncoding.EncodeToString(renewed.key[32:]))
		alpha.nobody().do("GET /agents/bob/did.json", nil).want(200, "verificationMethod.#", "1", "authentication.0", "~:agents:bob#key-2")
		if rows := alpha.rows("public_keys"); rows != 4 {
			w.Errorf("the history has %d keys", rows)
		}
	})
}
