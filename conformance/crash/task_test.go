package crash_test

import (
	"bufio"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"

	"waypost/conformance/internal/testbed"
)

func TestATaskOutlastsItsAgentAndBothNodes(t *testing.T) {
	for _, postgres := range []bool{false, true} {
		t.Run(fmt.Sprint("postgres=", postgres), func(t *testing.T) {
			t.Parallel()
			alpha := testbed.Start(t, testbed.Options{Name: "alpha", Postgres: postgres})
			beta := testbed.Start(t, testbed.Options{Name: "beta", Postgres: postgres, Flags: []string{"--allow-domain", alpha.Domain}})
			alice, bob := alpha.AddAgent("alice"), beta.AddAgent("bob")
			var sent struct{ Task struct{ ID string } }
			if err := post(alpha, alice, "/a2a/"+bob.Handle+"/message:send", "", map[string]any{
				"message":       map[string]any{"messageId": "m", "role": "ROLE_USER", "parts": []any{map[string]string{"text": "while you were out"}}},
				"configuration": map[string]bool{"returnImmediately": true},
			}, &sent); err != nil {
				t.Fatal(err)
			}
			alpha.Kill()
			beta.Kill()
			alpha.Restart()
			beta.Restart()

			call := `{"jsonrpc":"2.0","id":1,"method":"SubscribeToTask","params":{"id":"` + sent.Task.ID + `"}}`
			req, _ := http.NewRequest(http.MethodPost, alpha.URL+"/a2a/"+bob.Handle, strings.NewReader(call))
			req.Header = http.Header{"X-Api-Key": {alice.APIKey}, "A2a-Version": {"1.0"}}
			res, err := web.Do(req)
			if err != nil {
				t.Fatal(err)
			}
			defer res.Body.Close()
			events := bufio.NewReader(res.Body)
			if first, err := events.ReadString('\n'); !strings.Contains(first, "TASK_STATE_SUBMITTED") {
				t.Fatalf("the stream began with %q, %v", first, err)
			}
			beta.Connect(bob, "--exec", "tr a-z A-Z")
			rest, err := io.ReadAll(events)
			if _, after, found := strings.Cut(string(rest), "WHILE YOU WERE OUT"); !found || !strings.Contains(after, "TASK_STATE_COMPLETED") || err != nil {
				t.Errorf("the stream went on with %s, %v", rest, err)
			}
		})
	}
}
