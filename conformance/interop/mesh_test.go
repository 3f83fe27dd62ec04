package interop_test

import (
	"testing"

	"waypost/conformance/internal/testbed"
)

func TestAnIndependentWebSocketClientHearsAnotherNode(t *testing.T) {
	t.Parallel()
	tests, n := inJS.command(t, "mesh/socket.test.js"), startTwoNodes(t)
	runToEnd(t, tests, variable("NODES", []*testbed.Node{n.alpha, n.beta}), variable("AGENTS", []testbed.Agent{n.alpha.AddAgent("alice"), n.beta.AddAgent("bob")}))
}
