package conformance_test

import (
	"slices"
	"strings"
	"testing"

	"waypost/conformance/internal/testbed"
)

// Each mutant is the server with one line changed at build time, so that the product needs no switch that turns a safeguard off.
func TestMutantsFail(t *testing.T) {
	for _, c := range []struct {
		name, file, line, mutation string
		run                        string
		want                       []string
	}{
		{
			name: "skips signature checks", file: "federation/internal/signature/signature.go",
			line: "return len(key) == ed25519.PublicKeySize && s.verify(key)", mutation: "return true",
			run: "^SIG-[1236]$", want: []string{"SIG-1", "SIG-2", "SIG-3", "SIG-6"},
		},
		{
			name: "skips approval", file: "federation/gate.go",
			line: "case answer, admission != nil && admission.Standing == Approved:", mutation: "case true:",
			run: "^ADM-[137]$", want: []string{"ADM-1", "ADM-3", "ADM-7"},
		},
		{
			name: "skips deduplication", file: "relay/message.go",
			line: "if err != nil || existing == nil || (existing.FromID == senderID && !existing.Notice) {", mutation: "if err != nil || existing == nil {",
			run: "^MSG-2$", want: []string{"MSG-2"},
		},
		{
			name: "shows a task to another caller", file: "relay/tasks.go",
			line: "WHERE task AND initiator_id = $1 AND", mutation: "WHERE task AND (initiator_id = $1 OR TRUE) AND",
			run: "^A2A-[78]$", want: []string{"A2A-8"},
		},
		{
			name: "believes any proposal's JWS", file: "federation/statement.go",
			line: "payload, err := s.jws.Verify(key)", mutation: "payload, err := s.jws.UnsafePayloadWithoutVerification(), error(nil)",
			run: "^HOME-(3|4|10)$", want: []string{"HOME-10", "HOME-3"},
		},
	} {
		t.Run(c.name, func(t *testing.T) {
			source := read(t, c.file)
			if n := strings.Count(source, c.line); n != 1 {
				t.Fatalf("%s has the line to change %d times, want once: %s", c.file, n, c.line)
			}
			binary := buildWith(t, c.file, []byte(strings.Replace(source, c.line, c.mutation, 1)))
			nodes := start(t, testbed.Options{Name: "mutant", Binary: binary}, testbed.Options{Name: "sound"})
			o := conformAll(t, nodes, "--run", c.run)
			if failed, _ := o.rules(); o.code != 1 || !slices.Equal(failed, c.want) || !strings.Contains(o.stdout, c.want[0]+" failed on "+nodes[0].Domain) {
				t.Errorf("exit code %d with failures in %v, want 1 with failures in %v\n%s%s", o.code, failed, c.want, o.stdout, o.stderr)
			}
			for _, result := range o.junit.Cases {
				if result.Failure != nil && !strings.Contains(result.Name, nodes[0].Domain) {
					t.Errorf("the sound node is blamed: %s: %s", result.Name, result.Failure.Message)
				}
			}
			mustBeTidy(t, nodes[0])
		})
	}
}
