package caller

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

func streamed(body io.Reader) ([]string, error) {
	return results(reader{taskID: "t"}, response(200, "text/event-stream", body))
}

// In these, A and B stand for events.
var framings = map[string]struct{ events, failure string }{
	"data: A\n\ndata: B\n\n":                                       {"ab", ""},
	"data:A\r\n\r\ndata:B\r\r":                                     {"ab", ""},
	"id: 1\nretry: 9\nevent: update\ndata: A\n\n\n\n":              {"a", ""},
	"data: {\"result\":\n: between\ndata\ndata: A}\n\n":            {"a", ""},
	"data: A\n\nB\n\ndata: A\n\n":                                  {"aba", ""},
	"data: A\n\ndata: B":                                           {"ab", ""},
	"data: A\n\n: a comment that is cu":                            {"a", ""},
	"data: A\n\ndata: [DONE]\n\n":                                  {"a", ""},
	"data: A\n\ndata: [DONE]":                                      {"a", ""},
	"event: ping\ndata: 12:00\n\ndata:\n\ndata: {}\n\ndata: A\n\n": {"a", ""},
	"data: {\"type\":\"heartbeat\"}\n\ndata: keep-alive\n\n":       {"", ""},
	"event: ping\ndata: A\n\n":                                     {"a", ""},

	"data: A\n\ndata: hello\n\ndata: B\n\n":                         {"a", "not valid A2A"},
	"data: A\ndata: B\n\n":                                          {"", "not valid A2A"},
	"data: A\n\ndata: {\"par":                                       {"a", "middle of an event"},
	"data: A\n\nevent: update\n":                                    {"a", "middle of an event"},
	"data: A\n\nevent: error\ndata: out of memory\n\ndata: B\n\n":   {"a", "out of memory"},
	"event: error\ndata: {\"message\":\"bare\"}\n\n":                {"", "bare"},
	"event: error\ndata: {\"error\":{\"message\":\"wrapped\"}}\n\n": {"", "wrapped"},
	"data: {\"error\":{\"message\":\"unnamed\"}}\n\ndata: A\n\n":    {"", "unnamed"},
}

var spellOut = strings.NewReplacer("A", `{"parts":[{"text":"a"}]}`, "B", `{"parts":[{"text":"b"}]}`)

func TestFramingsOfAStream(t *testing.T) {
	for body, want := range framings {
		var events []string
		for _, letter := range want.events {
			events = append(events, fmt.Sprintf("message agent(%c)", letter))
		}
		lines, err := streamed(strings.NewReader(spellOut.Replace(body)))
		if !slices.Equal(lines, events) || (err == nil) != (want.failure == "") || (err != nil && !strings.Contains(err.Error(), want.failure)) {
			t.Errorf("%q gave %q, %v", body, lines, err)
		}
	}
}

// chunked reads text a few bytes at a time, and then fails with end.
func chunked(random *rand.Rand, text string, end error) io.Reader {
	var chunks []io.Reader
	for most := 1 + random.IntN(40); text != ""; {
		n := min(len(text), 1+random.IntN(most))
		chunks, text = append(chunks, strings.NewReader(text[:n])), text[n:]
	}
	return io.MultiReader(append(chunks, iotest.ErrReader(end))...)
}

func TestAStreamCutOrChunkedAnywhereGivesWholeEventsOrAnError(t *testing.T) {
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 0))
		pick := func(from ...string) string { return from[random.IntN(len(from))] }
		var body string
		var want []string
		var begins, ends []int // of each event's fields
		for i := range 4 {
			eol, text := pick("\n", "\r\n", "\r"), fmt.Sprint(i, pick("é😀", "}]}}", "data: ", "[DONE]"))
			body += pick("", ": ping"+eol, ":"+eol+eol)
			begins = append(begins, len(body))
			body += pick("", "event: update"+eol, "id: 7"+eol) + pick("data:", "data: ") + `{"append":true,` + pick("", eol+"data: ") +
				`"artifact":{"artifactId":"a","parts":[{"text":"` + text + `"}]}` + pick("", eol+"data:") + "}"
			ends = append(ends, len(body))
			body += eol + eol
			want = append(want, "piece t +a("+text+")")
		}
		for cut := range len(body) + 1 {
			begun, _ := slices.BinarySearch(begins, cut)
			whole, _ := slices.BinarySearch(ends, cut+1)
			lines, err := streamed(chunked(random, body[:cut], io.EOF))
			if !slices.Equal(lines, want[:whole]) || (err != nil) != (begun > whole) || (err != nil && !errors.Is(err, io.ErrUnexpectedEOF)) {
				t.Fatalf("seed %d: %q gave %q, %v", seed, body[:cut], lines, err)
			}
			lines, err = streamed(chunked(random, body[:cut], io.ErrClosedPipe))
			if len(lines) > whole || !slices.Equal(lines, want[:len(lines)]) || !errors.Is(err, io.ErrClosedPipe) {
				t.Fatalf("seed %d: %q and a broken connection gave %q, %v", seed, body[:cut], lines, err)
			}
		}
	}
}

// How a stream's bytes arrive changes nothing.
func FuzzStream(f *testing.F) {
	for body := range framings {
		f.Add(spellOut.Replace(body), uint64(len(body)))
	}
	f.Fuzz(func(t *testing.T, body string, seed uint64) {
		want, wantErr := streamed(strings.NewReader(body))
		got, err := streamed(chunked(rand.New(rand.NewPCG(seed, 0)), body, io.EOF))
		if !slices.Equal(got, want) || fmt.Sprint(err) != fmt.Sprint(wantErr) {
			t.Errorf("%q gave %q, %v at once, but %q, %v in chunks", body, want, wantErr, got, err)
		}
	})
}
