package testbed

import (
	"net"
	"os/exec"
	"strconv"
	"testing"

	"waypost/internal/testenv"
)

// GoAgent is a process of conformance/interop/goagent.
type GoAgent struct {
	*Process
	URL string

	t    testing.TB
	port string
}

// StartGoAgent runs the agent until the test ends.
func StartGoAgent(t testing.TB) *GoAgent {
	t.Helper()
	port := strconv.Itoa(testenv.FreePort(t))
	a := &GoAgent{URL: "http://127.0.0.1:" + port, t: t, port: port}
	a.Restart()
	return a
}

// Restart starts an agent that has been killed, on its old address and without its tasks.
func (a *GoAgent) Restart() {
	a.t.Helper()
	binary := program(a.t, "goagent", func(binary string) error { return buildTree(binary, "./conformance/interop/goagent") })
	a.Process = Spawn(a.t, exec.Command(binary, a.port))
	testenv.Eventually(a.t, "the Go agent listens", func() bool {
		if a.Exited() {
			a.t.Fatal("the Go agent did not start")
		}
		conn, err := net.Dial("tcp", "127.0.0.1:"+a.port)
		return err == nil && conn.Close() == nil
	})
}
