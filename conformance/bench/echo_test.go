package bench_test

import (
	"testing"

	"waypost/conformance/internal/testbed"
)

func BenchmarkTaskEcho(b *testing.B) {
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
