// Package interop_test runs other people's clients, unmodified, against real nodes.
package interop_test

import (
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

func TestMain(m *testing.M) { testbed.Main(m) }

func needJS(t *testing.T) {
	t.Helper()
	if _, err := os.Stat("js/node_modules"); err != nil {
		testenv.Missing(t, "needs Node.js and the A2A SDK: run npm ci in conformance/interop/js")
	}
}

// python returns the interpreter that has the A2A SDK.
func python(t *testing.T) string {
	t.Helper()
	interpreter, err := filepath.Abs("python/.venv/bin/python")
	if err == nil {
		_, err = os.Stat(interpreter)
	}
	if err != nil {
		testenv.Missing(t, "needs Python and the A2A SDK: in conformance/interop/python, run python3 -m venv .venv && .venv/bin/pip install -r requirements.txt")
	}
	return interpreter
}

// script runs a program on a file, with variables added, and fails the test if it fails.
func script(t *testing.T, env []string, program string, args ...string) string {
	t.Helper()
	if _, err := os.Stat(args[len(args)-1]); err != nil { // also lets go test see the file change
		t.Fatal(err)
	}
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = testbed.Environment(env...)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return string(output)
}

func TestTheJSClientReachesAnAgentOnAnotherNode(t *testing.T) {
	needJS(t)
	t.Parallel()
	alpha, beta := testbed.Start(t, testbed.Options{Name: "alpha"}), testbed.Start(t, testbed.Options{Name: "beta"})
	alice, bob := alpha.AddAgent("alice"), beta.AddAgent("bob")
	beta.Connect(bob, "--echo")
	approve, _ := json.Marshal([]string{testbed.Binary(t), "approve", alice.Handle, "--url", beta.URL, "--admin-key", beta.AdminKey})
	script(t, []string{"AGENT_URL=" + alpha.URL + "/a2a/" + bob.Handle + "/", "API_KEY=" + alice.APIKey, "APPROVE=" + string(approve)},
		"node", "js/first-contact.test.js")
}
