package cli

import (
	"strings"
	"testing"
)

func TestAResultIsPrintedOnceUnlessTheAgentChangesIt(t *testing.T) {
	// A piece after = replaces the artifact and one after + adds to it. A ! is a remark.
	for _, c := range []struct {
		events, want string
		warns        bool
	}{
		{"=a +b ! +c", "abc\n", false},
		{"=a +b +c =a +b +c +d", "abcd\n", false},
		{"=abc =a +bcd =abcd", "abcd\n", false},
		{"=a +b =a +x +y", "ab\naxy\n", true},
		{"=abc =ab", "abc\nab\n", true},
	} {
		var out, remarks strings.Builder
		p := &resultPrinter{out: &out, err: &remarks, artifacts: map[string]*printedArtifact{}}
		for event := range strings.FieldsSeq(c.events) {
			if event == "!" {
				p.makeRoom()
			} else {
				p.piece("id", event[1:], event[0] == '+')
			}
		}
		p.complete()
		if p.endLine(); out.String() != c.want || strings.Contains(remarks.String(), "replaced") != c.warns {
			t.Errorf("%s printed %q, with the remarks %q", c.events, &out, &remarks)
		}
	}
}
