package script_test

import (
	"testing"

	"waypost/conformance/interop/goagent/script"
)

func FuzzParse(f *testing.F) {
	for _, text := range []string{"stream 200", "stream 3 1000000 true 7b/", "stream -1", "stream", "hello"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if turn, ok := script.Parse(text); ok {
			if again, _ := script.Parse(turn.String()); again != turn {
				t.Errorf("%#v came back as %#v", turn, again)
			}
		}
	})
}
