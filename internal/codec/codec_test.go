package codec

import (
	"encoding/json"
	"strings"
	"testing"

	"waypost/internal/fault"
)

func TestRawValuesSurviveByteForByte(t *testing.T) {
	const in = `{"body":{"z":1.0,"a":"<é>\u00e9\/","n":12345678901234567890}}`
	var v struct {
		Body json.RawMessage `json:"body"`
	}
	if err := Unmarshal([]byte(in), &v); err != nil {
		t.Fatal(err)
	}
	if out := string(Must(v)); out != in {
		t.Errorf("got %s", out)
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for in, want := range map[string]string{
		`{"a":{"n":"x"}}`:     "a.n must be a whole number",
		`{"a":[]}`:            "a must be an object",
		`{"a":{},"a":{}}`:     "duplicate",
		`{"a":`:               "malformed at byte 5",
		"{\"x\":\"\xff\"}":    "invalid UTF-8",
		`{"a":{}} {"more":1}`: "malformed",
	} {
		var v struct {
			A struct {
				N int `json:"n"`
			} `json:"a"`
		}
		err := Unmarshal([]byte(in), &v)
		if !fault.Is(err, fault.Invalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", in, err, want)
		}
	}
}

func depthOf(v any) int {
	deepest := 0
	switch v := v.(type) {
	case []any:
		for _, e := range v {
			deepest = max(deepest, depthOf(e))
		}
	case map[string]any:
		for _, e := range v {
			deepest = max(deepest, depthOf(e))
		}
	default:
		return 0
	}
	return deepest + 1
}

func FuzzCheckDepth(f *testing.F) {
	for _, seed := range []string{`[[[]]]`, `{"a\"[[":["\\",{"b":"]]]"}]}`, `"[[[["`, `[[],[],[[1]]]`} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var v any
		if Unmarshal(data, &v) != nil {
			_ = CheckDepth(data, 2)
			return
		}
		depth := depthOf(v)
		if CheckDepth(data, depth) != nil || (depth > 0 && CheckDepth(data, depth-1) == nil) {
			t.Errorf("%q is %d deep", data, depth)
		}
	})
}
