package wire

import (
	"testing"

	"waypost/internal/codec"
)

func TestAnyPayloadBecomesParts(t *testing.T) {
	for payload, want := range map[string]string{
		`"hi"`:          `[{"text":"hi"}]`,
		`{"text":"hi"}`: `[{"text":"hi"}]`,
		`null`:          `[{"text":""}]`,
		`[{"text":"a"},{"url":"u","filename":"f"}]`: `[{"text":"a"},{"url":"u","filename":"f"}]`,
		`{"parts":[{"data":null}]}`:                 `[{"data":null}]`,
		`{"parts":[{"text":"a"}],"text":"a"}`:       `[{"text":"a"}]`,
		// Each of these says more than parts could carry.
		`{"parts":[{"text":"a"}],"text":"b"}`: `[{"data":{"parts":[{"text":"a"}],"text":"b"}}]`,
		`{"text":"hi","score":1}`:             `[{"data":{"text":"hi","score":1}}]`,
		`[{"text":"a","author":"b"}]`:         `[{"data":[{"text":"a","author":"b"}]}]`,
		`[{"raw":"!"}]`:                       `[{"data":[{"raw":"!"}]}]`,
		`[]`:                                  `[{"data":[]}]`,
		`42`:                                  `[{"data":42}]`,
	} {
		if got := string(codec.Must(Parts([]byte(payload)))); got != want {
			t.Errorf("%s gave %s", payload, got)
		}
	}
}

func FuzzParts(f *testing.F) {
	f.Add([]byte(`{"parts":[{"raw":"AA==","metadata":{}},{"data":[1]}]}`))
	f.Fuzz(func(t *testing.T, payload []byte) {
		if !codec.Valid(payload) {
			return
		}
		once := codec.Must(Parts(payload))
		if twice := codec.Must(Parts(once)); string(once) != string(twice) {
			t.Errorf("%s gave %s, and that gave %s", payload, once, twice)
		}
	})
}
