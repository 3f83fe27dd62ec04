package bench_test

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

const backlog = 10_000

// route is an agent's way to an agent on another node, whose link can be changed.
type route struct {
	b          *testing.B
	from, to   *testbed.Node
	alice, bob testbed.Agent
}

func newRoute(b *testing.B) *route {
	r := &route{b: b, from: testbed.Start(b, testbed.Options{Name: "alpha"})}
	r.to = testbed.Start(b, testbed.Options{Name: "beta", Linked: true, Flags: []string{"--allow-domain", r.from.Domain}})
	r.alice, r.bob = r.from.AddAgent("alice"), r.to.AddAgent("bob")
	r.deliver(1, func() {})
	return r
}

func (r *route) send(to string, out any) error {
	return call(http.MethodPost, r.from.URL+"/messages", object{"to_handle": to, "type": "bench.v1.text", "payload": kibibyte}, out, "X-Api-Key", r.alice.APIKey)
}

// deliver sends messages, calls sent, and waits until the other node has them all.
func (r *route) deliver(count int, sent func()) {
	drive(r.b, crowd(clients, func() step { return func() error { return r.send(r.bob.Handle, nil) } }), times(count-1))
	var last struct {
		ID       string
		Delivery struct{ State string }
	}
	err := r.send(r.bob.Handle, &last)
	sent()
	testenv.Eventually(r.b, "the last message has arrived", func() bool {
		if err == nil {
			err = call(http.MethodGet, r.from.URL+"/messages/"+last.ID, nil, &last, "X-Api-Key", r.alice.APIKey)
		}
		if err != nil {
			r.b.Fatal(err)
		}
		return last.Delivery.State == "delivered"
	})
}

func BenchmarkBacklog(b *testing.B) {
	r := newRoute(b)
	after := func(roundTrip time.Duration) func() float64 {
		return func() float64 {
			var began time.Time
			r.to.Link.Set(testbed.Condition{Cut: true})
			r.deliver(backlog, func() {
				r.to.Link.Set(testbed.Condition{Delay: roundTrip / 2})
				began = time.Now()
				r.from.Admin("queue", "retry", r.to.Domain)
			})
			return backlog / time.Since(began).Seconds()
		}
	}
	race(b, contender{"near", after(0)}, contender{"100ms-away", after(100 * time.Millisecond)})
}

// sickPeers publishes an agent and a node on any host. Those whose name begins
// with "dead" break a batch's connection, and the others never answer it.
func sickPeers(w http.ResponseWriter, r *http.Request) {
	node := "did:web:" + strings.Replace(r.Host, ":", "%3A", 1)
	id, service := node, object{"type": "WaypostInbox", "serviceEndpoint": "http://" + r.Host + "/inbox"}
	switch {
	case r.Method == http.MethodPost && strings.HasPrefix(r.Host, "dead"):
		panic(http.ErrAbortHandler)
	case r.Method == http.MethodPost:
		_, _ = io.Copy(io.Discard, r.Body)
		<-r.Context().Done()
		return
	case r.URL.Path == "/agent/did.json":
		id, service = node+":agent", object{"type": "WaypostNode", "serviceEndpoint": node}
	}
	_ = json.NewEncoder(w).Encode(object{"id": id, "service": []object{service}})
}

func BenchmarkSickPeers(b *testing.B) {
	server := httptest.NewServer(http.HandlerFunc(sickPeers))
	b.Cleanup(server.Close) // after the nodes have gone, and their connections with them
	_, port, _ := strings.Cut(server.Listener.Addr().String(), ":")
	calm, troubled := newRoute(b), newRoute(b)
	for i := range 100 {
		to := fmt.Sprintf("did:web:%s%d.localhost%%3A%s:agent", []string{"dead", "stalling"}[i%2], i, port)
		drive(b, crowd(10, func() step { return func() error { return troubled.send(to, nil) } }), times(10))
	}
	rate := func(r *route) func() float64 {
		return func() float64 {
			began := time.Now()
			r.deliver(backlog, func() {})
			return backlog / time.Since(began).Seconds()
		}
	}
	race(b, contender{"calm", rate(calm)}, contender{"troubled", rate(troubled)})
	if queued := strings.Count(string(troubled.from.Admin("queue", "--json")), `"waiting":10,`); queued != 100 {
		b.Fatalf("%d peers were waited for", queued)
	}
}
