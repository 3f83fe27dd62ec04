package node_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"waypost/cmd/waypost/internal/node"
	"waypost/internal/testenv"
)

func (a *actor) publish(name, description string, rine object, tags ...string) *actor {
	a.site.w.Helper()
	card := object{"name": name, "description": description, "is_public": true, "rine": rine}
	if tags != nil {
		card["skills"] = []object{{"id": "s", "name": "Skill", "description": "It has one.", "tags": tags}}
	}
	a.do("PUT /agents/me/card", card).want(200)
	return a
}

func (r *reply) names(list string) string {
	var names []string
	for i := 0; r.at(fmt.Sprint(list, ".", i)) != ""; i++ {
		names = append(names, r.at(fmt.Sprint(list, ".", i, ".name")))
	}
	return strings.Join(names, ", ")
}

func (a *actor) finds(query, want string) *reply {
	a.site.w.Helper()
	r := a.do("GET /directory/agents?"+query, nil).want(200)
	if got := r.names("items"); got != want {
		a.site.w.Errorf("%s: got %q, want %q", query, got, want)
	}
	return r
}

func (s *site) directory() {
	s.agent("a").publish("Ledger", "Checks an invoice.", object{"categories": []string{"Finance"}, "languages": []string{"de"}, "jurisdiction": "DE", "pricing_model": "free"}, "tax", "audit")
	s.agent("b").publish("Invoice Bot", "Pays bills.", object{"categories": []string{"finance", "payments"}, "message_types_accepted": []string{"a.b.c"}}, "tax")
	s.agent("c").publish("Übersetzer", "Translation of letters.", object{"languages": []string{"de", "fr"}}, "invoice")
}

func TestTheDirectoryRanksFiltersAndPages(t *testing.T) {
	each(t, func(w *world) {
		alpha := w.node("alpha")
		nobody, admin := alpha.nobody(), alpha.admin()
		nobody.finds("q=x", "").want(200, "items", "[]", "next_cursor", "null")
		alpha.directory()
		alpha.agent("private").do("PUT /agents/me/card", object{"name": "Invoice", "description": "x"}).want(200)
		for query, want := range map[string]string{
			"q=invoice": "Invoice Bot, Ledger, Übersetzer", "query=INVOCIE": "Invoice Bot, Ledger, Übersetzer", "q=invoice+bills": "Invoice Bot",
			"q=uberset": "Übersetzer", "q=translate": "Übersetzer", "q=zebra": "", "q=%27%25_--": "", "q=invoice&category=payments": "Invoice Bot",
			"category=FINANCE": "Invoice Bot, Ledger", "category=payments&category=none": "Invoice Bot", "tag=tax&tag=audit": "Ledger",
			"language=fr": "Übersetzer", "jurisdiction=de": "Ledger", "message_type=a.b.c": "Invoice Bot", "pricing_model=free": "Ledger",
			"verified=false": "", "verified=true&sort=created_at": "Übersetzer, Invoice Bot, Ledger",
			"org_id=" + admin.do("GET /org", nil).at("id") + "&sort=name": "Invoice Bot, Ledger, Übersetzer", "org_id=" + alpha.agent("z").id: "",
		} {
			nobody.finds(query, want)
		}
		page := nobody.finds("q=invoice&tag=tax&limit=1", "Invoice Bot").want(200, "total_estimate", "2", "search_mode", `["text","structured"]`)
		nobody.finds("q=invoice&tag=tax&limit=1&cursor="+page.at("next_cursor"), "Ledger").want(200, "next_cursor", "null")
		nobody.finds("semantic=bills", "Invoice Bot").want(200, "search_mode", `["text","semantic_unavailable"]`)
		for query, status := range map[string]int{"cursor=x": 400, "limit=101": 422, "sort=x": 422, "semantic=" + strings.Repeat("x", 501): 422} {
			nobody.do("GET /directory/agents?"+query, nil).want(status)
		}
		nobody.do("GET /directory/categories", nil).want(200, "0", `{"name":"finance","count":2}`, "#", "2")

		nobody.do("GET /directory/agents/a", nil).want(200, "card.rine.verified", "true", "card.rine.trust_tier", "3", "directory_metadata.last_active_at", "null")
		admin.do("POST /messages", object{"to_handle": "b", "type": "a.b.c", "payload": 1}).want(201)
		nobody.do("GET /directory/agents/a", nil).want(200, "directory_metadata.last_active_at", "~:00:00.000Z")
		nobody.do("GET /.well-known/agent-cards/"+page.at("items.0.id")+".json", nil).want(200, "name", "Invoice Bot")
		nobody.do("GET /.well-known/agent-cards/private.json", nil).want(404)

		admin.do("PATCH /admin/orgs/default", object{"trust_tier": 0}).want(200)
		nobody.finds("verified=false&language=fr", "Übersetzer")
		admin.do("PATCH /agents/a", object{"unlisted": true}).want(200)
		admin.do("DELETE /agents/b", nil).want(200)
		admin.do("DELETE /agents/c/card", nil).want(204)
		nobody.finds("", "")
		nobody.do("GET /directory/agents/a", nil).want(404)
		nobody.do("GET /directory/categories", nil).want(200, "#", "0")
	})
}

func TestOnlyPublicGroupsAreInTheDirectory(t *testing.T) {
	each(t, func(w *world) {
		alice := w.node("alpha").agent("alice")
		g := alice.found("rose-growers", "open", "description", "Gardening")
		alice.found("rose-thieves", "closed")
		nobody := alice.site.nobody()
		nobody.do("GET /directory/groups?q=roze", nil).want(200, "items.#", "1", "items.0.handle", g.handle)
		nobody.do("GET /directory"+g.path, nil).want(200, "member_count", "1", "visibility", "", "isolated", "")
		nobody.do("GET /directory/groups?limit=51", nil).want(422)
		nobody.finds("q=gardening", "")
		alice.do("PATCH "+g.path, object{"visibility": "private"}).want(200)
		nobody.do("GET /directory/groups", nil).want(200, "items", "[]")
	})
}

// The model here has two dimensions: money and language.
func embeddings(out http.ResponseWriter, r *http.Request) {
	var request struct{ Input []string }
	if json.NewDecoder(r.Body).Decode(&request) != nil || r.URL.Path != "/v1/embeddings" || r.Header.Get("Authorization") != "Bearer key" {
		out.WriteHeader(http.StatusInternalServerError)
		return
	}
	var data []object
	for i, text := range request.Input {
		if strings.Contains(text, "Poison") {
			out.WriteHeader(http.StatusBadRequest)
			return
		}
		count := func(words ...string) (n int) {
			for _, word := range words {
				n += strings.Count(text, word)
			}
			return n
		}
		data = append([]object{{"index": i, "embedding": []int{count("Pays", "money", "Checks"), count("letters", "French", "Checks")}}}, data...)
	}
	_ = json.NewEncoder(out).Encode(object{"data": data})
}

func TestSearchingByMeaning(t *testing.T) {
	each(t, func(w *world) {
		server := httptest.NewServer(http.HandlerFunc(embeddings))
		defer server.Close()
		alpha := w.node("alpha")
		alpha.agent("p").publish("Poison", "The model refuses this.", nil)
		alpha.directory()
		alpha.stop()
		alpha.settings.Embeddings = node.Embeddings{URL: server.URL, Model: "m", Key: "key"}
		alpha.start()
		nobody := alpha.nobody()
		nobody.await("GET /directory/agents?semantic=French", "total_estimate", "2")
		nobody.finds("semantic=money", "Invoice Bot, Ledger").want(200, "search_mode", `["semantic"]`)
		nobody.finds("semantic=money&language=de", "Ledger")
		stream := nobody.stream("GET /directory/agents/stream?q=ledgre&semantic=French&limit=1", nil)
		stream.next().want(200, "data.phase", "fuzzy", "data.results.0.name", "Ledger")
		stream.next().want(200, "data.phase", "semantic", "data.results.0.name", "Übersetzer")
		if whole := string(nobody.do("GET /directory/agents/stream?q=x", nil).raw); !strings.HasSuffix(whole, "\n\ndata: [DONE]\n\n") || strings.Contains(whole, "semantic") {
			w.Errorf("got %q", whole)
		}
		server.Close()
		nobody.finds("semantic=bills", "Invoice Bot").want(200, "search_mode", "~semantic_unavailable")
	})
}

func TestASearchCoversAllowedPeersWithinADeadline(t *testing.T) {
	each(t, func(w *world) {
		fake := httptest.NewServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			switch {
			case r.URL.Path == "/.well-known/webfinger":
				_ = json.NewEncoder(out).Encode(object{"aliases": []string{"did:web:" + strings.Replace(r.Host, ":", "%3A", 1)}})
			case strings.HasPrefix(r.Host, "liar"):
				_ = json.NewEncoder(out).Encode(object{"items": []object{{"name": "Impostor", "handle": "ceo@bank.localhost"}}})
			default:
				<-r.Context().Done()
			}
		}))
		defer fake.Close()
		port := fake.URL[strings.LastIndex(fake.URL, ":"):]
		beta := w.node("beta")
		beta.directory()
		beta.agent("founder").found("invoices", "open")
		w.node("gamma").directory()
		alpha := w.node("alpha", func(s *node.Settings) {
			s.AllowDomains = []string{beta.Domain.String(), "slow.localhost" + port, "liar.localhost" + port}
		})
		alice := alpha.agent("alice").publish("Own invoice", "x", nil)
		alpha.agent("bob").publish("Second", "An invoice.", nil)
		alice.finds("q=invoice", "Own invoice, Second")
		alpha.nobody().do("GET /directory/agents?federated=true", nil).want(401)
		const query = "GET /directory/agents?q=invoice&federated=true&deadline_ms=500&limit=2"
		page := alice.await(query, "items.1.name", "Invoice Bot").want(200, "items.1.node", beta.Domain.String(), "peers.1.error", "~within 500ms", "total_estimate", "5")
		alice.do(query+"&cursor="+page.at("next_cursor"), nil).want(200, "items.0.name", "Second", "items.#", "1")
		alice.do("GET /agents/"+page.at("items.1.id")+"/keys", nil).want(200)
		alice.await("GET /directory/groups?federated=true&deadline_ms=500", "items.0.name", "invoices").want(200, "items.#", "1")
	})
}

func TestAReplicaFindsWhatAnotherHasListed(t *testing.T) {
	t.Parallel()
	first, second, _ := newWorld(t, testenv.Postgres).replicas(func(*node.Settings) {})
	second.nobody().finds("", "")
	alice := first.agent("alice").publish("Ledger", "x", nil)
	second.nobody().finds("q=ledger", "Ledger")
	alice.publish("Abacus", "x", nil)
	second.nobody().finds("", "Abacus")
}
