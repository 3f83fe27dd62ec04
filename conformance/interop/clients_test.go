package interop_test

import (
	"encoding/json"
	"testing"

	"waypost/conformance/internal/testbed"
)

func TestTheOfficialClientsCallAnA2AServerOnAnotherNode(t *testing.T) {
	t.Parallel()
	clients := []struct {
		name string
		language
		args []string
	}{
		{"python-1.3.0", inPython, []string{"-m", "pytest"}},
		{"js-1.3.0", inJS, []string{"clients/v1.test.js"}},
		{"js-0.3.14", inJS, []string{"clients/v03.test.js"}},
	}
	for version, file := range map[string]string{"1.3.0": "agents/v1.ts", "0.3.14": "agents/v03.ts"} {
		t.Run("server-js-"+version, func(t *testing.T) {
			t.Parallel()
			server := inJS.command(t, "--import", "tsx", file)
			nodes := startTwoNodes(t)
			url, alice := nodes.host(t, "bob", server), nodes.alpha.AddAgent("alice")
			for _, client := range clients {
				t.Run("client-"+client.name, func(t *testing.T) {
					t.Log(runToEnd(t, client.command(t, client.args...), "AGENT_URL="+url, "API_KEY="+alice.APIKey))
				})
			}
		})
	}
}

func TestAClientsFirstTaskWaitsForApproval(t *testing.T) {
	t.Parallel()
	client := inJS.command(t, "clients/first-contact.test.js")
	alpha, beta := testbed.Start(t, testbed.Options{Name: "alpha"}), testbed.Start(t, testbed.Options{Name: "beta"})
	alice, bob := alpha.AddAgent("alice"), beta.AddAgent("bob")
	beta.Connect(bob, "--echo")
	approve, _ := json.Marshal([]string{testbed.Binary(t), "approve", alice.Handle, "--url", beta.URL, "--admin-key", beta.AdminKey})
	runToEnd(t, client, "AGENT_URL="+baseURL(alpha, bob), "API_KEY="+alice.APIKey, "APPROVE="+string(approve))
}
