package interop_test

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"waypost/conformance/internal/testbed"
)

// An examplePair is the two programs that docs/a2a.md shows in one language.
type examplePair struct {
	language
	fence, extension string
	run              []string // the command that the page gives, without the file
}

var examplePairs = []examplePair{
	{inPython, "python", ".py", []string{"python"}},
	{inJS, "ts", ".mts", []string{"node", "--import", "tsx"}},
}

func (e examplePair) start(t *testing.T, name string, args ...string) *exec.Cmd {
	t.Helper()
	cmd := e.command(t, e.run[1:]...)
	cmd.Dir = filepath.Join(cmd.Dir, "examples")
	cmd.Args = append(append(cmd.Args, name+e.extension), args...)
	return cmd
}

func TestThePageShowsTheExamplesAsTheyAre(t *testing.T) {
	page := read(t, testbed.Root(), "docs", "a2a.md")
	for _, e := range examplePairs {
		for _, file := range []string{"call" + e.extension, "agent" + e.extension} {
			if !strings.Contains(page, "```"+e.fence+"\n"+read(t, e.folder, "examples", file)+"```\n") {
				t.Errorf("docs/a2a.md does not show %s/examples/%s as it is", e.folder, file)
			}
			if command := strings.Join(e.run, " ") + " " + file; !strings.Contains(page, "\n"+command) {
				t.Errorf("docs/a2a.md does not give the command %q", command)
			}
		}
	}
}

func TestEachExampleCallerReachesEachExampleAgent(t *testing.T) {
	t.Parallel()
	for _, agent := range examplePairs {
		t.Run("agent"+agent.extension, func(t *testing.T) {
			server := agent.start(t, "agent")
			nodes := startTwoNodes(t)
			url, alice := nodes.host(t, "bob", server), nodes.alpha.AddAgent("alice")
			for _, caller := range examplePairs {
				t.Run("call"+caller.extension, func(t *testing.T) {
					got := runToEnd(t, caller.start(t, "call", url, "Hello, Bob"), "WAYPOST_API_KEY="+alice.APIKey)
					if want := "TASK_STATE_COMPLETED\nHELLO, BOB\n"; got != want {
						t.Errorf("printed %q, want %q", got, want)
					}
				})
			}
		})
	}
}
