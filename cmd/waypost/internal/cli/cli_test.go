package cli

import (
	"cmp"
	"context"
	"encoding/json"
	"flag"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"

	"waypost/httpapi/client"
	"waypost/internal/testenv"
)

var update = flag.Bool("update", false, "rewrite docs/cli.md")

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"waypost": func() { os.Exit(Main()) }})
}

func TestScripts(t *testing.T) {
	testscript.Run(t, testscript.Params{
		Dir: "testdata", RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Setenv("WAYPOST_HOME", env.WorkDir+"/home")
			env.Setenv("A", strconv.Itoa(testenv.FreePort(t)))
			env.Setenv("B", strconv.Itoa(testenv.FreePort(t)))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			// until PATTERN ARGS... runs waypost until it prints a match.
			"until": func(ts *testscript.TestScript, _ bool, args []string) {
				pattern := regexp.MustCompile(args[0])
				testenv.Eventually(scriptT{t, ts}, "waypost prints "+args[0], func() bool {
					_ = ts.Exec("waypost", args[1:]...)
					return pattern.MatchString(ts.ReadFile("stdout"))
				})
			},
			// call METHOD PATH [BODY] prints what the node on port A answers its administrator.
			"call": func(ts *testscript.TestScript, _ bool, args []string) {
				_, _ = ts.Stdout().Write(call(ts, args[0], args[1], strings.Join(args[2:], "")))
			},
			// await PATTERN PATH gets a path in that way until the answer matches.
			"await": func(ts *testscript.TestScript, _ bool, args []string) {
				var answer []byte
				testenv.Eventually(scriptT{t, ts}, args[1]+" has "+args[0], func() bool {
					answer = call(ts, http.MethodGet, args[1], "")
					return regexp.MustCompile(args[0]).Match(answer)
				})
				_, _ = ts.Stdout().Write(answer)
			},
			// capture VARIABLE PATTERN keeps the pattern's group from what was last printed.
			"capture": func(ts *testscript.TestScript, _ bool, args []string) {
				match := regexp.MustCompile(args[1]).FindStringSubmatch(ts.ReadFile("stdout"))
				if match == nil {
					ts.Fatalf("nothing matches %s", args[1])
				}
				ts.Setenv(args[0], match[1])
			},
			// write FILE TEXT writes a Go string literal's bytes.
			"write": func(ts *testscript.TestScript, _ bool, args []string) {
				text, err := strconv.Unquote(`"` + args[1] + `"`)
				ts.Check(err)
				ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(text), 0o600))
			},
		},
	})
}

func call(ts *testscript.TestScript, method, path, body string) (answer json.RawMessage) {
	c := client.New("http://127.0.0.1:"+ts.Getenv("A"), strings.TrimSpace(ts.ReadFile("node/admin.key")))
	ts.Check(c.Do(context.Background(), method, path, json.RawMessage(cmp.Or(body, "{}")), &answer))
	return answer
}

// scriptT fails the script, not the test that runs all scripts.
type scriptT struct {
	testing.TB
	ts *testscript.TestScript
}

func (s scriptT) Fatalf(format string, args ...any) { s.ts.Fatalf(format, args...) }

func TestTheManualMatchesTheHelp(t *testing.T) {
	var manual strings.Builder
	manual.WriteString("# Commands\n\nThis page is the output of `--help`. To regenerate it: `go test ./cmd/waypost/internal/cli -run Manual -update`.\n")
	var describe func(*cobra.Command)
	describe = func(cmd *cobra.Command) {
		fmt.Fprintf(&manual, "\n## %s\n\n```\n", cmd.CommandPath())
		cmd.SetOut(&manual)
		if err := cmd.Help(); err != nil {
			t.Fatal(err)
		}
		manual.WriteString("```\n")
		for _, child := range cmd.Commands() {
			describe(child)
		}
	}
	describe(new(app).root())
	const file = "../../../../docs/cli.md"
	if *update {
		if err := os.WriteFile(file, []byte(manual.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if written, _ := os.ReadFile(file); strings.ReplaceAll(string(written), "\r\n", "\n") != manual.String() {
		t.Error("docs/cli.md is out of date; run this test with -update")
	}
}
