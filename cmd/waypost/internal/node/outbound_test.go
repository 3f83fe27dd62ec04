package node_test

import (
	"io"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"waypost/internal/store"
	"waypost/internal/testenv"
)

// limiter asks its first caller to wait ten minutes, and passes later ones on.
type limiter struct {
	status int
	next   http.Handler
	calls  atomic.Int32
}

func (l *limiter) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if l.calls.Add(1) > 1 {
		l.next.ServeHTTP(w, r)
		return
	}
	w.Header().Set("Retry-After", "600")
	w.WriteHeader(l.status)
}

// awaitPause waits until a destination of a kind has had an attempt and is paused for minutes, and returns its place in the queue.
func (s *site) awaitPause(kind string) (route string) {
	s.w.Helper()
	testenv.Eventually(s.w.T, "a "+kind+" destination is paused", func() bool {
		queue := s.admin().do("GET /admin/queue", nil)
		for i := range 3 {
			item := "items." + strconv.Itoa(i)
			if at, _ := time.Parse(time.RFC3339, queue.at(item+".retry_at")); queue.at(item+".kind") == kind && time.Until(at) > 5*time.Minute {
				route = "/admin/queue/" + queue.at(item+".host")
				return s.admin().do("GET "+route, nil).at("attempts.0.at") != ""
			}
		}
		return false
	})
	return route
}

func TestRetryAfterPausesADestinationUntilItIsRetried(t *testing.T) {
	for kind, sender := range map[string]func(s *stranger, alice, bob *actor, l *limiter) func(){
		"node": func(s *stranger, alice, _ *actor, l *limiter) func() {
			carol := s.agent("carol")
			s.onBatch(func([]wireItem) (int, func(wireItem) string) { return 200, accept })
			l.next = s.pages["/inbox"].(http.Handler)
			s.publish("/inbox", l)
			return func() { alice.send(carol, 1) }
		},
		"webhook": func(s *stranger, alice, bob *actor, l *limiter) func() {
			s.publish("/hook", l)
			bob.do("POST /webhooks", object{"agent_id": bob.id, "url": "http://" + s.host + "/hook"}).want(201)
			return func() { alice.send(bob, 1) }
		},
		"push": func(s *stranger, alice, bob *actor, l *limiter) func() {
			s.publish("/hook", l)
			return func() {
				alice.ask(bob, "x", object{"returnImmediately": true, "taskPushNotificationConfig": object{"url": "http://" + s.host + "/hook"}})
				bob.answer(bob.take().at("id"), object{"payload": "done"}).want(201)
			}
		},
	} {
		t.Run(kind, func(t *testing.T) {
			each(t, func(w *world) {
				alice, bob := w.neighbours()
				l := &limiter{status: 429, next: http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})}
				send := sender(w.stranger(), alice, bob, l)
				send()
				queue := alice.site.awaitPause(kind)
				send()
				alice.site.offline(func(*store.Tx) error { return nil })
				send()
				if alice.site.awaitPause(kind); l.calls.Load() != 1 {
					w.Errorf("%d calls were made", l.calls.Load())
				}
				alice.site.admin().do("POST "+queue+"/retry", nil)
				alice.site.admin().await("GET /admin/queue", "items.0.waiting", "0")
			})
		})
	}
}

func TestAWebhookOutlastsQuickRefusals(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.neighbours()
		hook := w.webhook()
		hook.status.Store(404)
		bob.do("POST /webhooks", object{"agent_id": bob.id, "url": hook.url}).want(201)
		sent := alice.send(bob, 1)
		testenv.Eventually(w.T, "it is refused six times", func() bool { return hook.tried.Load() >= 6 })
		hook.status.Store(0)
		hook.next().want(200, "message_id", sent.at("id"))
	})
}

func TestEachPushedEventKeepsAKeyOfItsOwn(t *testing.T) {
	each(t, func(w *world) {
		var mu sync.Mutex
		var keys []string
		bodies, restarted, done := map[string]string{}, false, false
		s := w.stranger()
		s.publish("/hook", http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
			body, _ := io.ReadAll(r.Body)
			key := r.Header.Get("Idempotency-Key")
			mu.Lock()
			defer mu.Unlock()
			if old, seen := bodies[key]; key == "" || (seen && old != string(body)) {
				w.Errorf("the key %q came with %s and %s", key, old, body)
			}
			keys, bodies[key] = append(keys, key), string(body)
			switch event := (&reply{t: w.T, raw: body}); {
			case event.at("statusUpdate.status.state") != "TASK_STATE_COMPLETED":
				if event.at("artifactUpdate") != "" && restarted {
					out.WriteHeader(http.StatusConflict) // a repeat, which must not cost the event after it
				}
			case restarted:
				done = true
			default:
				out.WriteHeader(http.StatusInternalServerError)
			}
		}))
		await := func(what string, holds func() bool) {
			testenv.Eventually(w.T, what, func() bool { mu.Lock(); defer mu.Unlock(); return holds() })
		}
		alice, bob := w.neighbours()
		alice.ask(bob, "x", object{"returnImmediately": true, "taskPushNotificationConfig": object{"url": "http://" + s.host + "/hook"}})
		bob.answer(bob.take().at("id"), object{"payload": "done"}).want(201)
		await("the last event alone is repeated", func() bool { return len(slices.Compact(slices.Clone(keys))) < len(keys) })
		var events int
		alice.site.offline(func(*store.Tx) error {
			mu.Lock()
			defer mu.Unlock()
			events, restarted = len(bodies), true
			return nil
		})
		await("the last event is taken", func() bool { return done })
		if mu.Lock(); len(bodies) != events || events < 2 {
			w.Errorf("%d events came under the keys %v", events, keys)
		}
		mu.Unlock()
	})
}
