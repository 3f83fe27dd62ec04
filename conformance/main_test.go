package conformance_test

import (
	"bytes"
	"context"
	"encoding/json"
	"encoding/xml"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
)

func TestMain(m *testing.M) { testbed.Main(m) }

type reason struct {
	Message string `xml:"message,attr"`
}

// outcome is what a run of "waypost conformance" leaves.
type outcome struct {
	code           int
	stdout, stderr string
	junit          struct {
		Tests    int `xml:"tests,attr"`
		Failures int `xml:"failures,attr"`
		Skipped  int `xml:"skipped,attr"`
		Cases    []struct {
			Rule    string  `xml:"classname,attr"`
			Name    string  `xml:"name,attr"`
			Failure *reason `xml:"failure"`
			Skipped *reason `xml:"skipped"`
		} `xml:"testcase"`
	}
}

// conform runs the command with admin keys in its variable.
func conform(t *testing.T, binary, keys string, args ...string) *outcome {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 8*time.Minute)
	defer cancel()
	file := filepath.Join(t.TempDir(), "junit.xml")
	cmd := exec.CommandContext(ctx, binary, append([]string{"conformance", "--junit", file}, args...)...)
	var stdout, stderr bytes.Buffer
	cmd.Env, cmd.Stdout, cmd.Stderr = testbed.Environment("WAYPOST_ADMIN_KEY="+keys), &stdout, &stderr
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	o := &outcome{code: cmd.ProcessState.ExitCode(), stdout: stdout.String(), stderr: stderr.String()}
	if data, err := os.ReadFile(file); err == nil {
		suites := struct {
			Suite any `xml:"testsuite"`
		}{&o.junit}
		if err := xml.Unmarshal(data, &suites); err != nil {
			t.Fatalf("the JUnit file does not parse: %v", err)
		}
	}
	return o
}

// conformAll runs the working tree's command against nodes.
func conformAll(t *testing.T, nodes []*testbed.Node, flags ...string) *outcome {
	t.Helper()
	var keys []string
	for _, node := range nodes {
		keys, flags = append(keys, node.AdminKey), append(flags, node.URL)
	}
	return conform(t, testbed.Binary(t), strings.Join(keys, ","), flags...)
}

// rules returns the rules that have failures, and those that have skips.
func (o *outcome) rules() (failed, skipped []string) {
	for _, c := range o.junit.Cases {
		if c.Failure != nil {
			failed = append(failed, c.Rule)
		}
		if c.Skipped != nil {
			skipped = append(skipped, c.Rule)
		}
	}
	slices.Sort(failed)
	slices.Sort(skipped)
	return slices.Compact(failed), slices.Compact(skipped)
}

// mustPass requires a run without failures, in which exactly these rules have skips.
func (o *outcome) mustPass(t *testing.T, wantSkipped ...string) {
	t.Helper()
	failed, skipped := o.rules()
	if o.code != 0 || o.junit.Tests == 0 || o.junit.Tests != len(o.junit.Cases) || failed != nil || !slices.Equal(skipped, wantSkipped) {
		t.Errorf("exit code %d, %d tests, failures in %v, skips in %v; want a pass with skips in %v\n%s%s",
			o.code, o.junit.Tests, failed, skipped, wantSkipped, o.stdout, o.stderr)
	}
}

// buildWith builds the command as if files of the module had other contents, or existed.
func buildWith(t *testing.T, files map[string]string) string {
	t.Helper()
	folder, replaced := t.TempDir(), map[string]string{}
	for file, contents := range files {
		replaced[filepath.Join(testbed.Root(), file)] = write(t, folder, fmt.Sprint(len(replaced), ".go"), []byte(contents))
	}
	overlay, err := json.Marshal(map[string]any{"Replace": replaced})
	binary := filepath.Join(folder, "waypost")
	if err == nil {
		err = testbed.Build(binary, "-overlay", write(t, folder, "overlay.json", overlay))
	}
	if err != nil {
		t.Fatal(err)
	}
	return binary
}

func write(t *testing.T, folder, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(folder, name)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// read returns a file of the module.
func read(t *testing.T, file string) string {
	t.Helper()
	data, err := os.ReadFile(filepath.Join(testbed.Root(), file))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}
