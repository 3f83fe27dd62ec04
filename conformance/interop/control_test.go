package interop_test

import (
	"encoding/json"
	"fmt"
	"testing"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

func variable(name string, value any) string {
	encoded, _ := json.Marshal(value)
	return name + "=" + string(encoded)
}

func TestTheHandoffRailSDKWorksOnOneNodeAndBetweenTwo(t *testing.T) {
	t.Parallel()
	sdk, n := inPython.command(t, "-m", "pytest", "handoff_tests"), startTwoNodes(t)
	t.Log(runToEnd(t, sdk, variable("NODES", []*testbed.Node{n.alpha, n.beta}), variable("AGENTS", []testbed.Agent{n.alpha.AddAgent("alice"), n.beta.AddAgent("bob")})))
}

func TestARealOpenIDProviderLogsUsersIn(t *testing.T) {
	t.Parallel()
	tests, ports := inJS.command(t, "login/login.test.js"), []int{testenv.FreePort(t), testenv.FreePort(t)}
	node := testbed.Start(t, testbed.Options{Flags: []string{
		"--oidc-issuer", fmt.Sprint("http://127.0.0.1:", ports[0]), "--oidc-client-id", "waypost",
		"--introspection-url", fmt.Sprint("http://waypost:secret@127.0.0.1:", ports[0], "/token/introspection"),
	}})
	runToEnd(t, tests, variable("NODE", node), variable("PORTS", ports))
}
