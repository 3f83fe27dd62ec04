// Package crash_test kills real nodes and checks that nothing they acknowledged is lost.
package crash_test

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

func TestMain(m *testing.M) { testbed.Main(m) }

var web = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 16}}

// post returns an error unless the node acknowledges the call.
func post(node *testbed.Node, as testbed.Agent, path, idempotencyKey string, body, out any) error {
	return call(node, as, http.MethodPost, path, idempotencyKey, body, out)
}

// statusOf returns the status with which a call was refused, or 0.
func statusOf(err error) (status int) {
	_, _ = fmt.Sscan(fmt.Sprint(err), &status)
	return status
}

func call(node *testbed.Node, as testbed.Agent, method, path, idempotencyKey string, body, out any) error {
	data, _ := json.Marshal(body)
	req, err := http.NewRequest(method, node.URL+path, bytes.NewReader(data))
	if err != nil {
		return err
	}
	req.Header.Set("X-Api-Key", as.APIKey)
	req.Header.Set("Idempotency-Key", idempotencyKey)
	res, err := web.Do(req)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	if data, err = io.ReadAll(res.Body); err != nil || res.StatusCode >= http.StatusMultipleChoices {
		return fmt.Errorf("%d %s: %w", res.StatusCode, data, err)
	}
	return json.Unmarshal(data, out)
}

type message struct {
	ID      string `json:"id"`
	Sender  string `json:"sender_handle"`
	Payload int    `json:"payload"`
}

const senders, each = 4, 250

func TestKillingEitherNodeLosesNothing(t *testing.T) {
	for _, postgres := range []bool{false, true} {
		for _, victim := range []string{"sender", "receiver"} {
			t.Run(fmt.Sprintf("%s/postgres=%v", victim, postgres), func(t *testing.T) {
				t.Parallel()
				alpha := testbed.Start(t, testbed.Options{Name: "alpha", Postgres: postgres})
				beta := testbed.Start(t, testbed.Options{Name: "beta", Postgres: postgres, Flags: []string{"--allow-domain", alpha.Domain}})
				killDuringSends(t, alpha, beta, map[string]*testbed.Node{"sender": alpha, "receiver": beta}[victim])
			})
		}
	}
}

func killDuringSends(t *testing.T, alpha, beta, victim *testbed.Node) {
	bob := beta.AddAgent("bob")
	agents := make([]testbed.Agent, senders)
	for i := range agents {
		agents[i] = alpha.AddAgent(fmt.Sprint("sender", i))
	}
	var count atomic.Int64
	var sending sync.WaitGroup
	third, killed := make(chan struct{}), make(chan struct{})
	acknowledged := make([][]message, senders)
	for i, agent := range agents {
		sending.Go(func() {
			deadline := time.Now().Add(2 * time.Minute)
			for n := 0; n < each && time.Now().Before(deadline) && t.Context().Err() == nil; {
				if n == each-1 {
					<-killed // so that the kill is in the middle however the test is scheduled
				}
				var sent message
				if post(alpha, agent, "/messages", fmt.Sprint(n), map[string]any{"to_handle": bob.Handle, "type": "test.v1.count", "payload": n}, &sent) != nil {
					time.Sleep(20 * time.Millisecond) // unacknowledged: ask again under the same key
					continue
				}
				if acknowledged[i], n = append(acknowledged[i], sent), n+1; count.Add(1) == senders*each/3 {
					close(third)
				}
			}
		})
	}
	select {
	case <-third:
	case <-time.After(time.Minute):
		t.Errorf("only %d sends were acknowledged", count.Load())
	}
	victim.Kill()
	close(killed)
	t.Logf("killed after %d acknowledgements", count.Load())
	victim.Restart()
	if sending.Wait(); count.Load() != senders*each {
		t.Fatalf("only %d sends were acknowledged", count.Load())
	}

	// A last message from each sender shows that nothing, not even a repeat, is still on its way.
	for i, agent := range agents {
		var sent message
		if err := post(alpha, agent, "/messages", "last", map[string]any{"to_handle": bob.Handle, "type": "test.v1.count", "payload": each}, &sent); err != nil {
			t.Fatal(err)
		}
		acknowledged[i] = append(acknowledged[i], sent)
	}
	arrived, finished := map[string][]message{}, 0
	testenv.Eventually(t, "every sender's last message has arrived", func() bool {
		var page struct{ Items []struct{ Message message } }
		if err := post(beta, bob, "/agents/me/inbox/pull", "", map[string]any{"max": 100, "wait_sec": 1, "lease_sec": 600}, &page); err != nil {
			t.Fatal(err)
		}
		for _, item := range page.Items {
			if arrived[item.Message.Sender] = append(arrived[item.Message.Sender], item.Message); item.Message.Payload == each {
				finished++
			}
		}
		return finished == senders
	})
	for i, agent := range agents {
		if problem := compare(acknowledged[i], arrived[agent.Handle]); problem != "" {
			t.Errorf("%s: %s", agent.Handle, problem)
		}
	}
}
