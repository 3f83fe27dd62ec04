package node_test

import (
	"net/http"
	"strings"
	"testing"

	"waypost/cmd/waypost/internal/node"
)

func TestMetrics(t *testing.T) {
	each(t, func(w *world) {
		n := w.internet()
		alpha := n.node("alpha", func(s *node.Settings) { s.MetricsListen = "127.0.0.1:0" })
		alice, bob := alpha.agent("alice"), n.node("beta").agent("bob")
		alice.arrives(alice.send(bob, 1), "awaiting_approval")
		alice.do("GET /no/such/secret-path", nil).want(404)
		alpha.nobody().do("GET /metrics", nil).want(401)
		alpha.org("rival").do("GET /metrics", nil).want(403)
		own, _ := http.NewRequest(http.MethodGet, "http://"+alpha.MetricsAddress.String()+"/metrics", nil)
		for _, r := range []*reply{alpha.admin().do("GET /metrics", nil), w.send(own)} {
			text := string(r.want(200).raw)
			for _, line := range []string{
				`waypost_http_requests_total{route="POST /messages",status="201"} 1`, `waypost_http_requests_total{route="none",status="404"} 1`,
				`waypost_messages_total{route="node"} 1`, "waypost_outbox_entries 1", "waypost_outbox_held_entries 1", "waypost_outbox_failing_destinations 0",
			} {
				if !strings.Contains(text, "\n"+line+"\n") {
					w.Errorf("%s is not in\n%s", line, text)
				}
			}
			if strings.Contains(text, "secret-path") || strings.Contains(text, "example.com") {
				w.Errorf("a label is not bounded:\n%s", text)
			}
		}
	})
}

func TestLogsHaveRequestIDsAndNoSecrets(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		sent := alice.do("POST /messages?token=private-query", object{"to_handle": bob.handle, "type": "a.b.c", "payload": "private-payload"}, "X-Request-Id", "trace-1")
		bob.take()
		made := alice.do("GET /agents", nil, "X-Request-Id", `x" level=ERROR`).header.Get("X-Request-Id")
		alice.site.stop()
		log := alice.site.logged() + bob.site.logged()
		if sent.header.Get("X-Request-Id") != "trace-1" || !strings.Contains(log, `request_id=trace-1 route="POST /messages" status=201`) ||
			!strings.Contains(log, "request_id="+made+` route="GET /agents"`) {
			w.Errorf("the ids are missing from\n%s", log)
		}
		for _, secret := range []string{"private-", alice.apiKey, bob.apiKey, alice.site.AdminKey} {
			if strings.Contains(log, secret) {
				w.Errorf("%s is in\n%s", secret, log)
			}
		}
	})
}
