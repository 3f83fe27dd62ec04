package interop_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"waypost/conformance/internal/testbed"
)

// A framework has two programs that docs/frameworks.md quotes: "call" and "agent".
type framework struct {
	heading string // of its section on that page
	sources string // a pattern for the programs' files
	command func(t *testing.T, program string) *exec.Cmd
}

var (
	adk   = framework{"Google ADK", "python/examples/adk_*.py", adkCommand}
	a2aGo = framework{"a2a-go", "a2ago/*/main.go", a2aGoCommand}
)

func adkCommand(t *testing.T, program string) *exec.Cmd {
	t.Helper()
	cmd := inPython.command(t, "examples/adk_"+program+".py")
	cmd.Env = append(cmd.Env, "OTEL_SDK_DISABLED=true")
	return cmd
}

func a2aGoCommand(t *testing.T, program string) *exec.Cmd {
	t.Helper()
	dependOn(t, "a2ago")
	binary := filepath.Join(t.TempDir(), program)
	runToEnd(t, exec.Command("go", "build", "-ldflags=-w", "-o", binary, "./a2ago/"+program), os.Environ()...)
	return exec.Command(binary)
}

func TestADKAndTheGoSDKCallEachOther(t *testing.T) {
	t.Parallel()
	for name, pair := range map[string]struct{ caller, agent framework }{
		"adk-calls-go": {adk, a2aGo},
		"go-calls-adk": {a2aGo, adk},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			server := pair.agent.command(t, "agent")
			nodes := startTwoNodes(t)
			url, alice := nodes.host(t, "bob", server), nodes.alpha.AddAgent("alice")
			// The Go agent sends a piece for each word, and no two are alike, so a lost, doubled or moved one shows.
			var text strings.Builder
			for i := range 50 {
				fmt.Fprint(&text, "word", i, " ")
			}
			text.WriteString("end")
			for mode, flags := range map[string][]string{"blocking": nil, "streaming": {"-stream"}} {
				t.Run(mode, func(t *testing.T) {
					var answer strings.Builder
					call := pair.caller.command(t, "call")
					call.Args, call.Stdout = slices.Concat(call.Args, flags, []string{url, text.String()}), &answer
					log := runToEnd(t, call, "WAYPOST_API_KEY="+alice.APIKey)
					if want := strings.ToUpper(text.String()); answer.String() != want {
						t.Errorf("printed %q, want %q\n%s", &answer, want, log)
					}
				})
			}
		})
	}
}

func TestThePageQuotesTheFrameworksProgramsAsTheyAre(t *testing.T) {
	page := read(t, testbed.Root(), "docs", "frameworks.md")
	code := regexp.MustCompile("(?s)```(?:python|go)\n(.*?)```")
	indent := regexp.MustCompile(`(?m)^\t+`)
	for _, f := range []framework{adk, a2aGo} {
		_, section, _ := strings.Cut(page, "\n## "+f.heading+"\n")
		section, _, _ = strings.Cut(section, "\n## ")
		quotes := code.FindAllStringSubmatch(section, -1)
		if len(quotes) == 0 {
			t.Errorf("docs/frameworks.md has no code under %q", f.heading)
		}
		files, _ := filepath.Glob(f.sources)
		for _, quote := range quotes {
			if !slices.ContainsFunc(files, func(file string) bool {
				return strings.Contains(indent.ReplaceAllString(read(t, file), ""), indent.ReplaceAllString(quote[1], ""))
			}) {
				t.Errorf("docs/frameworks.md shows what is not in %s:\n%s", f.sources, quote[1])
			}
		}
	}
}
