package bench_test

import (
	"crypto/rand"
	"fmt"
	"net/http"
	"testing"

	"waypost/conformance/internal/testbed"
)

// asker makes clients that each send a blocking SendMessage and check the echo.
func asker(url, key string) func() step {
	return func() step {
		return func() error {
			var answer struct {
				Result struct {
					Task struct {
						Status    struct{ State string }
						Artifacts []struct{ Parts []struct{ Text string } }
					}
				}
			}
			message := object{"messageId": rand.Text(), "role": "ROLE_USER", "parts": []object{{"text": kibibyte}}}
			err := call(http.MethodPost, url, object{"jsonrpc": "2.0", "id": 1, "method": "SendMessage", "params": object{"message": message}},
				&answer, "A2A-Version", "1.0", "X-Api-Key", key)
			if task := answer.Result.Task; err == nil && (task.Status.State != "TASK_STATE_COMPLETED" || len(task.Artifacts[0].Parts[0].Text) != len(kibibyte)) {
				err = fmt.Errorf("the task is %s", task.Status.State)
			}
			return err
		}
	}
}

func BenchmarkTask(b *testing.B) {
	alpha := testbed.Start(b, testbed.Options{Name: "alpha"})
	beta := testbed.Start(b, testbed.Options{Name: "beta", Flags: []string{"--allow-domain", alpha.Domain}})
	alice := alpha.AddAgent("alice")
	echoOn := func(n *testbed.Node) func() step {
		echo := n.AddAgent("echo")
		n.Connect(echo, "--echo")
		return asker(alpha.URL+"/a2a/"+echo.Handle, alice.APIKey)
	}
	near, far := echoOn(alpha), echoOn(beta)
	race(b, steady(b, "js", crowd(clients, asker(startJSAgent(b), ""))), steady(b, "one-node", crowd(clients, near)), steady(b, "two-nodes", crowd(clients, far)))
	b.ReportMetric(median(drive(b, crowd(1, far), during(*window))).Seconds()*1000, "ms-alone")
}
