package interop_test

import (
	"bytes"
	"encoding/base64"
	"os"
	"path/filepath"
	"testing"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

func TestTheRineClientWorksOnOneNodeAndBetweenTwoAndLeavesNoPlaintext(t *testing.T) {
	t.Parallel()
	const marker, control = "only-the-recipient-reads-this", "anyone-may-read-this-cleartext"
	client := inPython.command(t, "-m", "pytest", "native_tests")
	flags := []string{"--public-signup", "--signup-difficulty", "100", "--log-level", "debug"}
	database := testenv.Postgres(t)
	alpha := testbed.Start(t, testbed.Options{Name: "alpha", Flags: flags})
	beta := testbed.Start(t, testbed.Options{Name: "beta", Flags: append(flags, "--database-url", database)})
	nodes := variable("NODES", []*testbed.Node{alpha, beta})
	t.Log(runToEnd(t, client, nodes, "WAYPOST="+testbed.Binary(t), "MARKER="+marker, "RINE_API_URL="+alpha.URL))

	for node, source := range map[*testbed.Node][]string{alpha: {"--data", alpha.Data}, beta: {"--data", beta.Data, "--database-url", database}} {
		writer, reader := node.AddAgent("writer"), node.AddAgent("reader")
		runToEnd(t, node.Command(writer.APIKey, "send", reader.Handle, control))
		file := filepath.Join(t.TempDir(), "backup")
		node.Admin(append([]string{"backup", file}, source...)...)
		tables, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		if !holds(tables, control) {
			t.Errorf("the scan of %s misses a cleartext message", node.Domain)
		}
		if holds(tables, marker) || holds([]byte(node.Output()), marker) {
			t.Errorf("the database or the log of %s holds plaintext", node.Domain)
		}
	}
}

// holds reports whether data has text in it, as it is or in base64 at any alignment.
func holds(data []byte, text string) bool {
	for skip := range 3 {
		whole := text[skip:]
		if bytes.Contains(data, base64.RawURLEncoding.AppendEncode(nil, []byte(whole[:len(whole)/3*3]))) {
			return true
		}
	}
	return bytes.Contains(data, []byte(text))
}
