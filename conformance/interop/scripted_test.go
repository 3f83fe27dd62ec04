package interop_test

import (
	"fmt"
	"io"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

func TestAServerOnThePythonSDKAnswersFromBehindAnotherNode(t *testing.T) {
	interpreter := python(t)
	for _, binding := range []string{"JSONRPC", "HTTP+JSON"} {
		t.Run(binding, func(t *testing.T) {
			t.Parallel()
			port := fmt.Sprint(testenv.FreePort(t))
			server := testbed.Spawn(t, exec.Command(interpreter, "python/scripted_agent.py", port, binding))
			alpha := testbed.Start(t, testbed.Options{Name: "alpha"})
			beta := testbed.Start(t, testbed.Options{Name: "beta", Flags: []string{"--allow-domain", alpha.Domain}})
			alice, bob := alpha.AddAgent("alice"), beta.AddAgent("bob")
			testenv.Eventually(t, "the server is up", func() bool { return strings.Contains(server.Output(), "running on") })
			connector := beta.Connect(bob, "--a2a", "127.0.0.1:"+port)

			post := func(path, body, want string) string {
				t.Helper()
				req, _ := http.NewRequest(http.MethodPost, alpha.URL+"/a2a/"+bob.Handle+path, strings.NewReader(body))
				req.Header.Set("X-Api-Key", alice.APIKey)
				res, err := (&http.Client{Timeout: time.Minute}).Do(req)
				if err != nil {
					t.Fatal(err)
				}
				defer res.Body.Close()
				answer, _ := io.ReadAll(res.Body)
				if !strings.Contains(string(answer), want) {
					t.Fatalf("%s gave %s, without %s", body, answer, want)
				}
				return string(answer)
			}
			send := func(script, taskID, want string) (id string) {
				t.Helper()
				answer := post("/message:send", fmt.Sprintf(`{"message":{"messageId":%q,"taskId":%q,"role":"ROLE_USER","parts":[{"text":"x"}]}}`, script, taskID), want)
				id, _, _ = strings.Cut(strings.TrimPrefix(answer, `{"task":{"id":"`), `"`)
				return id
			}
			send("artifact-file", "", `"mediaType":"text/plain","filename":"output.txt"`)
			send("message-response", "", `{"message":{`)
			send("reject-task", "", "TASK_STATE_REJECTED")
			continued, canceled := send("input-required", "", "INPUT_REQUIRED"), send("input-required", "", "INPUT_REQUIRED")

			connector.Kill()
			beta.Connect(bob, "--a2a", "127.0.0.1:"+port)
			send("input-required", continued, "INPUT_REQUIRED")
			send("complete-task", continued, "Hello from TCK")
			post("/tasks/"+canceled+":cancel", "", "TASK_STATE_CANCELED")
			testenv.Eventually(t, "the server has canceled its task", func() bool { return strings.Contains(server.Output(), "canceled\n") })
		})
	}
}
