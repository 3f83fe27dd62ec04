package wire03

import (
	"testing"

	"waypost/internal/codec"
)

func TestAPartIsReadInEitherVersionsShape(t *testing.T) {
	for in, want := range map[string]string{
		`{"raw":"AA==","filename":"f","mediaType":"a/b"}`:                 `{"raw":"AA==","mediaType":"a/b","filename":"f"}`,
		`{"kind":"file","file":{"uri":"u","name":"f"},"mediaType":"a/b"}`: `{"url":"u","mediaType":"a/b","filename":"f"}`,
		`{"text":"a","raw":"","url":null,"data":null,"metadata":null}`:    `{"text":"a"}`,
		`{"text":"","data":{"a":1}}`:                                      `{"data":{"a":1}}`,
		`{"text":"","raw":"","url":"","data":null}`:                       `{"text":""}`,
		`{"raw":""}`:             `{"raw":""}`,
		`{"data":null}`:          `{"data":null}`,
		`{"data":{"value":1}}`:   `{"data":{"value":1}}`,
		`{"text":"a","url":"u"}`: `{"text":"a","url":"u"}`, // for a check to refuse
	} {
		var part Part
		if err := codec.Unmarshal([]byte(in), &part); err != nil || string(codec.Must(part.Current())) != want {
			t.Errorf("%s gave %s, %v", in, codec.Must(part.Current()), err)
		}
	}
}
