package node_test

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"time"

	"github.com/google/uuid"

	"waypost/did"
)

// stranger is another party's web server on loopback. It answers for every name
// under localhost on its port, with what a test has published there.
type stranger struct {
	w    *world
	host string // localhost:port
	did  string
	key  ed25519.PrivateKey

	mu       sync.Mutex
	pages    map[string]any // by path, or for WebFinger by resource: JSON, or a handler
	requests map[string]int
}

func newKey() ed25519.PrivateKey {
	_, key, _ := ed25519.GenerateKey(nil)
	return key
}

func (w *world) stranger() *stranger {
	s := &stranger{w: w, pages: map[string]any{}, requests: map[string]int{}}
	server := httptest.NewServer(s)
	w.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	s.host = strings.Replace(server.URL, "http://127.0.0.1", "localhost", 1)
	s.did = "did:web:" + strings.Replace(s.host, ":", "%3A", 1)
	s.rotate()
	return s
}

func (s *stranger) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	name := r.URL.Path
	if resource := r.URL.Query().Get("resource"); resource != "" {
		name = resource
	}
	s.mu.Lock()
	page := s.pages[name]
	s.requests[name]++
	s.mu.Unlock()
	switch page := page.(type) {
	case nil:
		http.NotFound(w, r)
	case http.Handler:
		page.ServeHTTP(w, r)
	default:
		_ = json.NewEncoder(w).Encode(page)
	}
}

func (s *stranger) publish(name string, page any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pages[name] = page
}

func (s *stranger) asked(name string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.requests[name]
}

func method(key ed25519.PrivateKey) object {
	return object{"id": "#key-1", "type": "Ed25519VerificationKey2020", "publicKeyMultibase": did.Multibase(key.Public().(ed25519.PublicKey))}
}

func service(kind, endpoint string) []object {
	return []object{{"id": "#s", "type": kind, "serviceEndpoint": endpoint}}
}

// rotate gives the stranger, as a node, a new key.
func (s *stranger) rotate() {
	s.key = newKey()
	s.publish("/.well-known/did.json", object{
		"id": s.did, "authentication": []any{method(s.key)}, "service": service("WaypostInbox", "http://"+s.host+"/inbox"),
	})
}

// solo publishes an agent that has only a did:web, and returns it as a caller of a site.
func (s *stranger) solo(name string, at *site, edits ...func(doc object)) *actor {
	a := &actor{site: at, did: s.did + ":" + name, keyID: s.did + ":" + name, key: newKey(), covers: "(request-target) host date digest"}
	a.handle = a.did
	doc := object{"id": a.did, "verificationMethod": []any{method(a.key)}, "authentication": []string{"#key-1"}}
	for _, edit := range edits {
		edit(doc)
	}
	s.publish("/"+name+"/did.json", doc)
	return a
}

// agent publishes an agent that the stranger speaks for.
func (s *stranger) agent(name string) *actor {
	a := &actor{did: s.did + ":" + name, handle: name + "@" + s.host}
	s.publish("/"+name+"/did.json", object{"id": a.did, "alsoKnownAs": []string{"acct:" + a.handle}, "service": service("WaypostNode", s.did)})
	s.publish("acct:"+a.handle, object{"subject": "acct:" + a.handle, "aliases": []string{a.did}})
	return a
}

// node returns the stranger as a node that calls a site.
func (s *stranger) node(at *site) *actor {
	return &actor{site: at, did: s.did, keyID: s.did + "#key-1", key: s.key, covers: "(request-target) host date digest"}
}

const inbox = "POST /federation/v1/inbox"

func (a *actor) batchOf(items ...any) object {
	return object{"version": 1, "from": a.did, "to": did.Root(a.site.Domain).String(), "items": items}
}

func (a *actor) deliver(items ...any) *reply {
	a.site.w.Helper()
	return a.do(inbox, a.batchOf(items...))
}

func item(from, to *actor, payload any) object {
	return object{
		"kind": "message", "id": uuid.NewString(), "from": from.did, "to": to.did, "type": "rine.v1.dm",
		"conversation": object{"id": uuid.NewString(), "initiator": from.did}, "content": object{"payload": payload},
	}
}

type wireItem struct {
	ID      string
	Kind    string
	Content struct{ Payload any }
}

// onBatch has the stranger's inbox answer with what judge returns: a status, and a verdict for each item.
func (s *stranger) onBatch(judge func(items []wireItem) (status int, verdict func(wireItem) string)) {
	var serial sync.Mutex
	s.publish("/inbox", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		var batch struct{ Items []wireItem }
		if body, err := io.ReadAll(r.Body); err != nil || json.Unmarshal(body, &batch) != nil {
			return
		}
		serial.Lock()
		defer serial.Unlock()
		status, verdict := judge(batch.Items)
		if w.WriteHeader(status); verdict != nil {
			var verdicts []object
			for _, it := range batch.Items {
				verdicts = append(verdicts, object{"id": it.ID, "verdict": verdict(it), "code": "no_thanks", "detail": "said\x1b[2J the peer"})
			}
			_ = json.NewEncoder(w).Encode(object{"verdicts": verdicts})
		}
	}))
}

func accept(wireItem) string { return "accepted" }

// envelope returns an ADMP envelope whose body is JSON as written, signed if the actor has a key.
func (a *actor) envelope(from, to, body string) object {
	stamp, sum := time.Now().UTC().Format(time.RFC3339Nano), sha256.Sum256([]byte(body))
	e := object{"version": "1.0", "from": from, "to": to, "subject": "greeting", "timestamp": stamp, "body": json.RawMessage(body)}
	if a.key != nil {
		signed := fmt.Appendf(nil, "%s\n%s\n%s\n%s\n", stamp, b64(sum[:]), from, to)
		e["signature"] = object{"alg": "ed25519", "kid": from, "sig": b64(ed25519.Sign(a.key, signed))}
	}
	return e
}

// post sends an unsigned envelope through ADMP.
func (a *actor) post(to *actor, headers ...string) *reply {
	a.site.w.Helper()
	return a.do("POST /api/agents/"+to.handle+"/messages", object{"version": "1.0", "subject": "greeting", "body": object{"n": 1}}, headers...)
}
