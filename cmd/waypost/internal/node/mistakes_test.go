package node_test

import (
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/multiformats/go-multibase"

	"waypost/did"
	"waypost/internal/store"
	"waypost/internal/testenv"
)

// Each test in this file is a mistake that another federated system has made.
// Those that need a public node are in public_test.go.

func TestWebFingerTellsMissingFromUnknown(t *testing.T) {
	each(t, func(w *world) {
		bob := w.node("beta").agent("bob")
		finger := func(query string) *reply {
			return bob.site.nobody().do("GET /.well-known/webfinger"+query, nil, "Origin", "https://page.test")
		}
		for query, status := range map[string]int{
			"": 400, "?resource=": 400, "?resource=bob": 400, "?resource=acct:@": 400,
			"?resource=acct:eve@" + bob.site.Domain.String(): 404, "?resource=acct:bob@elsewhere.test": 404, "?resource=https://page.test/": 404,
		} {
			finger(query).want(status)
		}
		found := finger("?resource=acct:"+strings.ToUpper(bob.handle)).want(200, "subject", "acct:"+bob.handle, "aliases.0", bob.did, "links.#", "3")
		if found.header.Get("Content-Type") != "application/jrd+json" || found.header.Get("Access-Control-Allow-Origin") != "*" {
			w.Errorf("headers: %v", found.header)
		}
		finger("?resource=acct:"+bob.handle+"&rel=self&rel=other").want(200, "links.#", "1", "links.0.rel", "self")
		finger("?resource=acct:"+bob.handle+"&rel=other").want(200, "links", "[]", "aliases.1", "~/agents/"+bob.id)
	})
}

func TestAHandleNeedsBothDirections(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		s := w.stranger()
		// WebFinger that claims another's DID and subject.
		s.publish("acct:bob@"+s.host, object{"subject": "acct:" + bob.handle, "aliases": []string{bob.did}})
		alice.do("POST /messages", object{"to_handle": "bob@" + s.host, "type": "a.b.c", "payload": 1}).want(404, "detail", "~does not name that handle back")
		// A document that claims another's handle.
		for i, claimed := range []*actor{alice, bob} {
			impostor := s.solo(fmt.Sprint("impostor", i), bob.site, func(doc object) { doc["alsoKnownAs"] = []string{"acct:" + claimed.handle} })
			impostor.post(bob).want(403, "error", "REGISTRATION_PENDING")
			bob.site.admin().do("GET /admin/pending", nil).want(200, fmt.Sprint("items.", i, ".did"), impostor.did, fmt.Sprint("items.", i, ".handle"), "")
		}
		// A domain that hands its WebFinger to a host whose document names it back.
		parent, carol := w.stranger(), s.agent("carol")
		s.publish("/carol/did.json", object{"id": carol.did, "alsoKnownAs": []string{"acct:carol@" + parent.host}, "service": service("WaypostNode", s.did)})
		parent.publish("acct:carol@"+parent.host, http.RedirectHandler("http://"+s.host+"/?resource=acct:"+carol.handle, http.StatusFound))
		alice.send(&actor{handle: "carol@" + parent.host}, 1).want(201, "recipient_handle", "carol@"+parent.host)
	})
}

func TestAPortInADIDIsNotAPath(t *testing.T) {
	each(t, func(w *world) {
		bob, s := w.node("beta").agent("bob"), w.stranger()
		nested := s.solo("8443", bob.site)
		nested.post(bob).want(403, "error", "REGISTRATION_PENDING")
		// In a URL the DID may be pasted in, or escaped once more.
		for _, name := range []string{nested.did, strings.NewReplacer("%", "%25", ":", "%3A").Replace(nested.did)} {
			bob.site.admin().do("POST /api/agents/"+name+"/approve", nil).want(200, "did", nested.did)
		}
		if s.asked("/8443/did.json") != 1 {
			w.Errorf("fetched: %v", s.requests)
		}
	})
}

func TestADocumentThatRedirectsOrHasAnotherIDIsRefused(t *testing.T) {
	each(t, func(w *world) {
		bob, s := w.node("beta").agent("bob"), w.stranger()
		moved := s.solo("moved", bob.site, func(doc object) { s.publish("/new/did.json", doc) })
		s.publish("/moved/did.json", http.RedirectHandler("/new/did.json", http.StatusFound))
		moved.post(bob).want(401, "message", "~redirects")
		s.solo("renamed", bob.site, func(doc object) { doc["id"] = s.did + ":other" }).post(bob).want(401, "message", "~its id is not")
		bob.site.admin().do("GET /admin/pending", nil).want(200, "items", "[]")
	})
}

// signsWith reports whether a node verifies an agent whose document has the members that layout gives for its key.
func signsWith(bob *actor, s *stranger, name string, layout func(id string, key ed25519.PublicKey) object) bool {
	a := s.solo(name, bob.site)
	doc := layout(a.did, a.key.Public().(ed25519.PublicKey))
	doc["id"], a.keyID = a.did, a.did+"#k"
	s.publish("/"+name+"/did.json", doc)
	return a.post(bob).at("error") == "REGISTRATION_PENDING"
}

func TestKeysMayBeRelativeOrEmbedded(t *testing.T) {
	each(t, func(w *world) {
		bob, s := w.node("beta").agent("bob"), w.stranger()
		relative := signsWith(bob, s, "relative", func(id string, key ed25519.PublicKey) object {
			return object{"verificationMethod": []object{{"id": "#k", "publicKeyMultibase": did.Multibase(key)}}, "authentication": []string{id + "#k"}}
		})
		embedded := signsWith(bob, s, "embedded", func(id string, key ed25519.PublicKey) object {
			return object{"authentication": []object{{"id": id + "#k", "publicKeyMultibase": did.Multibase(key)}}}
		})
		if !relative || !embedded {
			w.Errorf("relative: %v, embedded: %v", relative, embedded)
		}
	})
}

func TestEveryKeyEncodingSigns(t *testing.T) {
	each(t, func(w *world) {
		bob, s, base58 := w.node("beta").agent("bob"), w.stranger(), multibase.MustNewEncoder(multibase.Base58BTC).Encode
		for name, encode := range map[string]func([]byte) any{
			"Multibase.34": func(key []byte) any { return base58(append([]byte{0xed, 1}, key...)) },
			"Multibase.32": func(key []byte) any { return base58(key) },
			"Base58":       func(key []byte) any { return base58(key)[1:] },
			"Base64":       func(key []byte) any { return b64(key) },
			"Jwk": func(key []byte) any {
				return object{"kty": "OKP", "crv": "Ed25519", "x": base64.RawURLEncoding.EncodeToString(key)}
			},
		} {
			field, _, _ := strings.Cut(name, ".")
			if !signsWith(bob, s, name, func(_ string, key ed25519.PublicKey) object {
				return object{"authentication": []object{{"id": "#k", "publicKey" + field: encode(key)}}}
			}) {
				w.Errorf("a key as %s does not sign", name)
			}
		}
	})
}

func TestAKeyAgreementKeyDoesNotSign(t *testing.T) {
	each(t, func(w *world) {
		bob := w.node("beta").agent("bob")
		w.stranger().solo("eve", bob.site, func(doc object) {
			doc["keyAgreement"] = doc["authentication"]
			delete(doc, "authentication")
		}).post(bob).want(401, "error", "SIGNATURE_INVALID")
	})
}

func TestANodeCannotSpeakForAnothersAgent(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		s := w.stranger()
		own, carol := s.agent("own"), bob.site.agent("carol")
		before := bob.site.rows("messages", "agents", "admissions")
		s.node(bob.site).deliver(item(own, bob, 1), item(alice, bob, 2), item(carol, bob, 3)).want(403, "error", "not_your_agent", "items", "[1,2]")
		forged := s.node(bob.site).batchOf(item(alice, bob, 1))
		forged["from"] = did.Root(alice.site.Domain).String()
		s.node(bob.site).do(inbox, forged).want(403, "error", "wrong_node")
		if after := bob.site.rows("messages", "agents", "admissions"); after != before {
			w.Errorf("%d rows were stored", after-before)
		}
	})
}

// approvedStranger returns bob, and a scripted node with an agent that may write to him.
func (w *world) approvedStranger() (bob *actor, s *stranger, sender *actor) {
	bob, s = w.node("beta").agent("bob"), w.stranger()
	s.onBatch(func([]wireItem) (int, func(wireItem) string) { return 200, accept })
	sender = s.agent("sam")
	bob.site.decide("approve", sender)
	return bob, s, sender
}

func TestSignedHeadersDoNotCoverAnotherBody(t *testing.T) {
	each(t, func(w *world) {
		bob, s, sam := w.approvedStranger()
		peer := s.node(bob.site)
		swapped := peer.request(inbox, peer.batchOf(item(sam, bob, "forged")))
		swapped.Header = peer.request(inbox, peer.batchOf(item(sam, bob, "honest"))).Header
		w.send(swapped).want(401, "error", "digest_mismatch")
		peer.covers = "(request-target) host date"
		peer.deliver(item(sam, bob, "undigested")).want(400, "error", "signature_incomplete")
		bob.hasMessages(0)
	})
}

func TestTheQueryIsPartOfWhatIsSigned(t *testing.T) {
	each(t, func(w *world) {
		bob := w.node("beta").register("bob")
		bob.do("POST /api/agents/bob/inbox/pull?timeout=0", nil).want(204)
		extended := bob.request("POST /api/agents/bob/inbox/pull", nil)
		extended.URL.RawQuery = "timeout=0"
		w.send(extended).want(401, "error", "SIGNATURE_INVALID")
	})
}

func TestARotatedKeyIsFetchedOnceAndReported(t *testing.T) {
	each(t, func(w *world) {
		bob, s, sam := w.approvedStranger()
		s.node(bob.site).deliver(item(sam, bob, 1)).want(200, "verdicts.0.verdict", "accepted")
		bob.site.admin().do("GET /admin/key-changes", nil).want(200, "items", "[]")
		old, fetches := s.node(bob.site), s.asked("/.well-known/did.json")
		s.rotate()
		s.node(bob.site).deliver(item(sam, bob, 2)).want(200, "verdicts.0.verdict", "accepted")
		for range 10 {
			old.deliver(item(sam, bob, 3)).want(401, "error", "signature_invalid")
		}
		// A second fetch is allowed only if this test has taken five seconds.
		if more := s.asked("/.well-known/did.json") - fetches; more < 1 || more > 2 {
			w.Errorf("the document was fetched %d more times", more)
		}
		bob.site.admin().do("GET /admin/key-changes", nil).want(200, "items.#", "1", "items.0.did", s.did, "items.0.key", method(s.key)["publicKeyMultibase"].(string))
		if !strings.Contains(bob.site.logged(), "changed its key") {
			w.Error("the change was not logged")
		}
	})
}

func TestABlockCoversSubdomainsAndSpellingsBeforeAnyFetch(t *testing.T) {
	each(t, func(w *world) {
		bob, s := w.node("beta").agent("bob"), w.stranger()
		bob.site.admin().do("PUT /admin/domains/Bad.Localhost.", object{"rule": "block"}).want(200, "domain", "bad.localhost")
		caller := s.solo("eve", bob.site)
		under := func(name string) *actor {
			renamed := *caller
			renamed.keyID = strings.Replace(caller.did, "localhost", name, 1)
			return &renamed
		}
		for _, name := range []string{"bad.localhost", "x.bad.localhost", "BAD.localhost."} {
			under(name).post(bob).want(403, "message", "~has blocked")
			under(name).deliver().want(403, "error", "domain_blocked")
			bob.do("POST /messages", object{"to_handle": "eve@" + strings.Replace(s.host, "localhost", name, 1), "type": "a.b.c", "payload": 1}).want(403, "code", "domain_blocked")
		}
		if len(s.requests) > 0 {
			w.Errorf("a blocked domain was asked for %v", s.requests)
		}
		under("notbad.localhost").post(bob).want(401, "message", "~its id is not")
	})
}

func TestAStallingPeerDelaysNoOther(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		s, waiting := w.stranger(), atomic.Int32{}
		s.publish("/inbox", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			waiting.Add(1)
			defer waiting.Add(-1)
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
		}))
		for range 3 {
			alice.send(s.agent("slow"), "stuck")
		}
		testenv.Eventually(w, "the peer stalls", func() bool { return waiting.Load() == 1 })
		alice.send(bob, "free")
		bob.take().want(200, "payload", "free")
		if waiting.Load() != 1 || s.asked("/inbox") != 1 {
			w.Errorf("the first call should be the only one, and still waiting: %d, %d", s.asked("/inbox"), waiting.Load())
		}
	})
}

func TestAPeerThatCallsEndsItsBackOff(t *testing.T) {
	each(t, func(w *world) {
		bob, s, sam := w.approvedStranger()
		s.onBatch(func([]wireItem) (int, func(wireItem) string) { return 502, nil })
		sent := bob.send(sam, "waiting")
		bob.await("GET /messages/"+sent.at("id"), "delivery.code", "peer_unreachable").want(200, "delivery.state", "queued", "delivery.detail", "~answered 502")
		// After a long outage the next try is minutes away, which is longer than this test waits.
		bob.site.offline(func(tx *store.Tx) error { return tx.Do(`UPDATE lanes SET failures = 100, failing_since = 1`) })
		bob.await("GET /messages/"+sent.at("id"), "delivery.attempts", "101")
		s.onBatch(func([]wireItem) (int, func(wireItem) string) { return 200, accept })
		s.node(bob.site).deliver().want(200, "verdicts", "[]")
		bob.arrives(sent, "delivered")
	})
}

func TestOneBadItemSpoilsNoOther(t *testing.T) {
	each(t, func(w *world) {
		bob, s, sam := w.approvedStranger()
		s.node(bob.site).deliver(item(sam, bob, 1), "junk", item(sam, &actor{did: bob.did + "by"}, 2), item(sam, bob, 3)).want(200,
			"verdicts.0.verdict", "accepted", "verdicts.1.code", "invalid_item", "verdicts.2.code", "recipient_not_found", "verdicts.3.verdict", "accepted")
		s.node(bob.site).deliver(slices.Repeat([]any{item(sam, bob, 4)}, 4001)...).want(413, "detail", "~4000")
		bob.hasMessages(2)

		// As a sender, to a peer that takes two at a time and refuses one.
		up := atomic.Bool{}
		s.onBatch(func(items []wireItem) (int, func(wireItem) string) {
			if !up.Load() || len(items) > 2 {
				return map[bool]int{true: 413, false: 503}[up.Load()], nil
			}
			return 200, func(it wireItem) string {
				return map[bool]string{true: "refused", false: "accepted"}[it.Content.Payload == 2.0]
			}
		})
		var sent []*reply
		for n := range 6 {
			sent = append(sent, bob.send(sam, n))
		}
		up.Store(true)
		bob.arrives(sent[5], "delivered")
		bob.arrives(sent[2], "failed").want(200, "delivery.code", "no_thanks", "delivery.detail", "said [2J the peer")
	})
}

func TestABacklogLeavesInBatches(t *testing.T) {
	each(t, func(w *world) {
		bob, s, sam := w.approvedStranger()
		release, batches, arrived := make(chan struct{}), atomic.Int32{}, atomic.Int32{}
		s.onBatch(func(items []wireItem) (int, func(wireItem) string) {
			select {
			case <-release:
			case <-w.Context().Done():
			}
			batches.Add(1)
			for _, it := range items {
				if it.Kind == "message" && it.Content.Payload != float64(arrived.Add(1)) {
					w.Errorf("%v came out of order", it.Content.Payload)
				}
			}
			return 200, accept
		})
		var last *reply
		for n := range 100 {
			last = bob.send(sam, n+1)
		}
		close(release)
		if bob.arrives(last, "delivered"); batches.Load() > 2 || arrived.Load() != 100 {
			w.Errorf("%d messages took %d batches", arrived.Load(), batches.Load())
		}
	})
}

func TestARetryIsStoredOnceEvenAcrossARestart(t *testing.T) {
	each(t, func(w *world) {
		bob, s, sam := w.approvedStranger()
		first, tom := item(sam, bob, "from sam"), s.agent("tom")
		s.node(bob.site).deliver(first, first).want(200, "verdicts.0.verdict", "accepted", "verdicts.1.verdict", "duplicate")
		bob.site.stop()
		bob.site.start()
		bob.site.decide("approve", tom)
		same := item(tom, bob, "from tom")
		same["id"] = first["id"]
		s.node(bob.site).deliver(first, same, same).want(200, "verdicts.0.verdict", "duplicate", "verdicts.1.verdict", "accepted", "verdicts.2.verdict", "duplicate")
		bob.take().want(200, "payload", "from sam", "id", first["id"].(string))
		bob.take().want(200, "payload", "from tom")
		bob.hasMessages(2)
	})
}
