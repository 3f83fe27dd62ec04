package testbed

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"waypost/internal/testenv"
)

// Cluster is a PostgreSQL server that is one test's own, to crash.
type Cluster struct {
	URL string

	t                testing.TB
	programs, folder string
	port             int
}

// StartCluster runs a new server until the test ends.
func StartCluster(t testing.TB) *Cluster {
	t.Helper()
	found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb")
	if len(found) == 0 {
		found = []string{testenv.Program(t, "initdb")}
	}
	folder, err := os.MkdirTemp("", "waypost-cluster-") // t.TempDir is closed to the server's user
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(folder) })
	c := &Cluster{t: t, programs: filepath.Dir(found[len(found)-1]), folder: folder, port: testenv.FreePort(t)}
	c.URL = fmt.Sprintf("postgres://postgres@127.0.0.1:%d/postgres", c.port)
	if os.Geteuid() == 0 {
		if err := exec.Command("chown", "postgres", folder).Run(); err != nil {
			testenv.Missing(t, "needs a user postgres, because the server will not run as root")
		}
	}
	c.run("initdb", "--no-sync", "-A", "trust", "-U", "postgres", "-E", "UTF8")
	c.Start()
	t.Cleanup(c.Crash)
	return c
}

func (c *Cluster) run(program string, args ...string) {
	c.t.Helper()
	line := append([]string{filepath.Join(c.programs, program), "-D", filepath.Join(c.folder, "data")}, args...)
	if os.Geteuid() == 0 {
		line = append([]string{testenv.Program(c.t, "runuser"), "-u", "postgres", "--"}, line...)
	}
	cmd := exec.Command(line[0], line[1:]...)
	cmd.Dir = c.folder
	if output, err := cmd.CombinedOutput(); err != nil {
		c.t.Fatalf("%s: %v\n%s", program, err, output)
	}
}

// Start starts the server, which recovers from its log if it has crashed.
func (c *Cluster) Start() {
	c.t.Helper()
	c.run("pg_ctl", "-w", "-l", filepath.Join(c.folder, "log"), "-o", fmt.Sprintf("-p %d -k %s -c listen_addresses=127.0.0.1", c.port, c.folder), "start")
}

// Crash ends the server without a checkpoint.
func (c *Cluster) Crash() {
	c.t.Helper()
	c.run("pg_ctl", "-w", "-m", "immediate", "stop")
}
