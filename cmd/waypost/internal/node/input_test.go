package node_test

import (
	"io"
	"log/slog"
	"strings"
	"testing"

	"waypost/cmd/waypost/internal/node"
)

func TestBadBodiesAreRefusedWithTheirCause(t *testing.T) {
	each(t, func(w *world) {
		bob, s, _ := w.approvedStranger()
		alice := bob.site.agent("alice")
		for body, cause := range map[string]string{
			`{"type":`:                "malformed",
			`{"type":"a","type":"b"}`: "duplicate",
			"{\"type\":\"\xff\"}":     "UTF-8",
			"\xff\xfe{\x00}\x00":      "UTF-16",
			`{"x":` + strings.Repeat("[", 200) + strings.Repeat("]", 200) + `}`: "nests deeper",
			strings.Repeat("[", 1<<20): "nests deeper",
		} {
			for route, caller := range map[string]*actor{
				"POST /messages": alice, "POST /api/agents/bob/messages": alice, "POST /api/agents/register": alice,
				"POST /admin/agents": alice, inbox: s.node(bob.site),
			} {
				if r := caller.do(route, body); r.status/100 != 4 || !strings.Contains(string(r.raw), cause) {
					w.Errorf("%s with %.30q: %d %s", route, body, r.status, r.raw)
				}
			}
		}
		huge := `{"to_handle":"bob","type":"a.b.c","payload":"` + strings.Repeat("x", 4<<20) + `"}`
		alice.do("POST /messages", huge).want(413, "detail", "~4 MiB")
		undeclared := alice.request("POST /api/agents/bob/messages", nil)
		undeclared.Body, undeclared.ContentLength = io.NopCloser(strings.NewReader(huge+strings.Repeat(" ", 65<<10))), -1
		w.send(undeclared).want(413, "message", "~4 MiB")
		if rows := bob.site.rows("messages", "conversations"); rows != 0 {
			w.Errorf("%d rows were stored", rows)
		}
	})
}

func TestBadFieldsAreNamed(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		send := func(field string, value any) *reply {
			body := object{"to_handle": "bob", "type": "a.b.c", "payload": 1, field: value}
			if value == nil {
				delete(body, field)
			}
			return alice.do("POST /messages", body)
		}
		send("type", nil).want(422, "detail.0.loc", `["body","type"]`, "detail.0.type", "missing")
		send("type", "dm").want(422, "detail.0.loc.1", "type")
		send("type", 7).want(422, "detail.0.msg", "expected string")
		send("payload", nil).want(422, "detail.0.msg", "~exactly one")
		send("encrypted_payload", "AA").want(422, "detail.0.msg", "~exactly one")
		send("to_agent_id", bob.id).want(422, "detail.0.msg", "~exactly one")
		send("metadata", []int{}).want(422, "detail.0.msg", "~must be an object")
		send("parent_conversation_id", bob.id).want(404)
		send("to_handle", "alice").want(422, "code", "self_message")
		send("to_handle", "carol").want(404, "error", "NotFoundError")
		send("to_handle", "bob@beta.example").want(404, "detail", "~a local node reaches only localhost names")
		for _, name := range []string{"bob@", "bob@a b", "did:web:", "did:web:a.test:..", "did:key:z", "bob\x00"} {
			send("to_handle", name).want(400, "code", "~invalid_")
		}
		alice.do("GET /agents/me/messages?limit=many", nil).want(422, "detail.0.loc", `["query","limit"]`)
		alice.do("GET /agents/me/messages?type=%00", nil).want(400, "code", "invalid_text")
		alice.do("GET /messages/%ff", nil).want(404)
		alice.do("POST /api/agents/bob/messages", object{"version": "2.0"}).want(400, "error", "SEND_FAILED", "message", "~body.subject")
		alice.do("POST /api/agents/b@@/messages", nil).want(400, "message", "~is not a handle")
		alice.do("GET /api/nothing", nil).want(404, "error", "ROUTE_NOT_FOUND")
		alice.do("PUT /messages", nil).want(405, "detail", "~POST")
		bob.hasMessages(0)

		alice.do("POST /messages/", "\ufeff{\r\n \"to_handle\": \" BOB@"+strings.ToUpper(bob.site.Domain.String())+" \", \"type\": \"a.b.c\", \"payload\": \"\", \"metadata\": null, \"x\": 1}\r\n").want(201)
		bob.take().want(200, "payload", "", "encrypted_payload", "IiI")
	})
}

func TestBadSettingsSayWhatToChange(t *testing.T) {
	each(t, func(w *world) {
		used := w.node("used")
		used.stop()
		for advice, edit := range map[string]func(*node.Settings){
			"--domain " + used.Domain.String(): func(s *node.Settings) { s.Domain = "other.localhost" },
			"without scheme":                   func(s *node.Settings) { s.Domain = "https://a.test" },
			"loopback only":                    func(s *node.Settings) { s.Listen = "0.0.0.0:0" },
			"open or approval_required":        func(s *node.Settings) { s.Registration = "closed" },
			"--allow-domain":                   func(s *node.Settings) { s.AllowDomains = []string{"*.a.test"} },
			"--allow-network":                  func(s *node.Settings) { s.AllowNetworks = []string{"10/8"} },
			"postgres://":                      func(s *node.Settings) { s.DatabaseURL = "mysql://x" },
			"needs a real --domain":            func(s *node.Settings) { s.TLSCert = "cert.pem" },
		} {
			settings := used.settings
			settings.Listen = "127.0.0.1:0"
			edit(&settings)
			if _, err := node.Start(w.Context(), settings, slog.New(slog.DiscardHandler)); err == nil || !strings.Contains(err.Error(), advice) {
				w.Errorf("want advice %q, got %v", advice, err)
			}
		}
		used.start()
		used.nobody().do("GET /health", nil).want(200, "status", "healthy")
		used.nobody().do("GET /ready", nil).want(200)
	})
}
