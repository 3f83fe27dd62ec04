package caller

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"waypost/a2a/wire"
	"waypost/internal/codec"
)

func briefParts(parts []wire.Part) string {
	var each []string
	for _, part := range parts {
		if part.Text != nil {
			each = append(each, *part.Text)
		} else {
			each = append(each, string(codec.Must(part)))
		}
	}
	return "(" + strings.Join(each, ",") + ")"
}

func briefMessage(m *wire.Message) string {
	if m == nil {
		return ""
	}
	return " " + strings.ToLower(strings.TrimPrefix(string(m.Role), "ROLE_")) + briefParts(m.Parts)
}

// brief words an event: its kind, task, state, who said what, and its artifacts. A + marks a piece that appends.
func brief(e *wire.Event) string {
	switch {
	case e.Message != nil:
		return "message" + briefMessage(e.Message)
	case e.StatusUpdate != nil:
		return "status " + e.StatusUpdate.TaskID + " " + e.StatusUpdate.Status.State.Name() + briefMessage(e.StatusUpdate.Status.Message)
	case e.ArtifactUpdate != nil:
		u := e.ArtifactUpdate
		return "piece " + u.TaskID + " " + map[bool]string{true: "+"}[u.Append] + u.Artifact.ArtifactID + briefParts(u.Artifact.Parts)
	}
	line := "task " + e.Task.ID + " " + e.Task.Status.State.Name() + briefMessage(e.Task.Status.Message)
	for _, said := range e.Task.History {
		line += briefMessage(&said)
	}
	for _, a := range e.Task.Artifacts {
		line += " " + a.ArtifactID + briefParts(a.Parts)
	}
	return line
}

var readable = map[string]string{
	// Wrapped or bare, tagged or not, in either version's spelling.
	`{"jsonrpc":"2.0","id":1,"result":{"task":{"id":"t","status":{"state":"TASK_STATE_WORKING"}}}}`:          "task t working",
	`{"jsonrpc":2.0,"id":"1","error":null,"result":{"kind":"task","id":"t","status":{"state":"completed"}}}`: "task t completed",
	`{"id":12,"status":{"state":3,"timestamp":1700000000}}`:                                                  "task 12 completed",
	`{"task":{"id":"t","status":{"state":"cancelled"}},"message":null}`:                                      "task t canceled",
	`{"status_update":{"task_id":"t","status":{"state":"INPUT_REQUIRED"}}}`:                                  "status t input-required",
	`{"id":"t","final":true,"status":{"state":"failed"}}`:                                                    "status t failed",
	`{"taskId":"t","append":true,"artifact":{"artifact_id":7,"parts":[{"type":"text","text":"x"}]}}`:         "piece t +7(x)",
	`{"artifactUpdate":{"taskId":"t","lastChunk":true,"artifact":{"artifactId":"a","parts":[]}}}`:            "piece t a()",
	`{"result":{"kind":"message","parts":[]}}`:                                                               "message agent()",
	`{"message":{"parts":[{"kind":"file","file":{"uri":"u"}},{"text":"x","url":"","data":null}]}}`:           `message agent({"url":"u"},x)`,
	`{"id":"t","artifacts":[{"parts":[{"text":"x"}]},{"parts":[{"text":"y"}]}],"unheard":1}`:                 "task t working artifact-1(x) artifact-2(y)",

	// A state that is not set says nothing against the task.
	`{"task":{"id":"t","status":{}}}`:                       "task t working",
	`{"kind":"task","id":"t","status":{"state":"unknown"}}`: "task t working",
	`{"statusUpdate":{"taskId":"t","status":{"state":0}}}`:  "status t working",

	// Who said it is kept.
	`{"id":"t","status":{"state":"working"},"message":{"role":"user","parts":[{"text":"q"}]}}`:             "task t working",
	`{"taskId":"t","status":{"state":"submitted","message":{"role":"user","parts":[{"text":"ping"}]}}}`:    "status t submitted user(ping)",
	`{"id":"t","history":[{"role":1,"parts":[{"text":"q"}]},{"role":"assistant","parts":[{"text":"a"}]}]}`: "task t working user(q) agent(a)",
}

func TestWhatHasOneMeaningIsRead(t *testing.T) {
	for data, want := range readable {
		if event, err := new(reader).read([]byte(data)); err != nil {
			t.Errorf("%s: %v", data, err)
		} else if brief(event) != want {
			t.Errorf("%s gave %s", data, brief(event))
		}
	}
}

func TestWhatMightLoseContentIsRefused(t *testing.T) {
	for data, want := range map[string]string{
		``: "malformed",
		`{"parts":[{"text":"a"}]}{"parts":[{"text":"b"}]}`:                                  "malformed",
		`{"parts":[{"text":"a","text":"b"}]}`:                                               "duplicate",
		`{"jsonrpc":"2.0","id":1,"result":null}`:                                            "no result",
		`{"answer":"42"}`:                                                                   "neither",
		`{"task":{"id":"t"},"message":{"parts":[]}}`:                                        "more than one event",
		`{"id":"t","status":{"state":"completed"},"message":{"parts":[{"text":"a"}]}}`:      "cannot have",
		`{"task":{"id":"t","message":{"parts":[{"text":"a"}]}}}`:                            "cannot have",
		`{"taskId":"t","status":{},"artifactUpdate":{"artifact":{"parts":[{"text":"a"}]}}}`: "cannot have",
		`{"id":"t","status":{},"parts":[{"text":"a"}]}`:                                     "cannot have",
		`{"statusUpdate":{"taskId":"t","artifacts":[{}]}}`:                                  "cannot have",
		`{"kind":"task","id":"t","artifact":{}}`:                                            "cannot have",
		`{"artifactUpdate":{"taskId":"t"}}`:                                                 "no artifact",
		`{"id":"t","status":{"state":"done"}}`:                                              `"done" is not a state`,
		`{"status":{"state":"working"}}`:                                                    "no id",
		`{"parts":[{"content":"a"}]}`:                                                       "parts",
		`{"parts":[{"text":"a","url":"u"}]}`:                                                "parts",
		`{"id":"t","artifacts":[{"parts":[{"raw":"!"}]}]}`:                                  "raw",
		strings.Repeat(`{"result":`, 3*codec.MaxDepth):                                      "deep",
	} {
		if event, err := new(reader).read([]byte(data)); event != nil || !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), want) {
			t.Errorf("%.100s gave %v, want %q", data, err, want)
		}
	}
}

func TestAnEndedTaskNeedsNoIDAndAReadIsOfATask(t *testing.T) {
	if event, err := new(reader).read([]byte(`{"status":{"state":"completed"}}`)); err != nil || event.Task.ID == "" {
		t.Errorf("got %+v, %v", event, err)
	}
	if event, err := (&reader{wantsTask: true}).read([]byte(`{"taskId":"t","status":{"state":"failed"}}`)); err != nil || brief(event) != "task t failed" {
		t.Errorf("got %+v, %v", event, err)
	}
}

func TestAPieceWithoutAnIDIsPlacedOnlyIfOnePlaceFits(t *testing.T) {
	const begun = `{"task":{"id":"t"}}`
	piece := func(name string, appends bool) string {
		return fmt.Sprintf(`{"append":%t,"artifact":{"name":%q,"parts":[{"text":"x"}]}}`, appends, name)
	}
	for name, c := range map[string]struct {
		events []string
		want   string // the last, or nothing if it is refused
	}{
		"the first":              {[]string{begun, piece("", false)}, "piece t artifact-1(x)"},
		"more of the only one":   {[]string{begun, piece("", false), piece("", true)}, "piece t +artifact-1(x)"},
		"more of a snapshot's":   {[]string{`{"id":"t","artifacts":[{"artifactId":"a"}]}`, piece("", true)}, "piece t +a(x)"},
		"a new name":             {[]string{begun, piece("a", false), piece("b", false)}, "piece t artifact-2(x)"},
		"more of a name":         {[]string{begun, piece("a", false), piece("b", false), piece("a", true)}, "piece t +artifact-1(x)"},
		"more of one of two":     {[]string{begun, piece("a", false), piece("b", false), piece("", true)}, ""},
		"another, or a new text": {[]string{begun, piece("", false), piece("", false)}, ""},
		"of a task not yet seen": {[]string{piece("", true)}, ""},
	} {
		r, got := reader{taskID: "t", partial: true}, ""
		for i, data := range c.events {
			event, err := r.read([]byte(data))
			if got = ""; err == nil {
				got = brief(event)
			} else if i < len(c.events)-1 {
				t.Fatalf("%s: %v", name, err)
			}
		}
		if got != c.want {
			t.Errorf("%s gave %q", name, got)
		}
	}
}

// What is read once is read the same when it is written as 1.0.
func FuzzRead(f *testing.F) {
	for data := range readable {
		f.Add([]byte(data))
	}
	f.Add([]byte(`{"error":{"code":404,"details":[{"reason":"TASK_NOT_FOUND"}],"data":7}}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		event, err := (&reader{wantsTask: len(data)%2 == 0}).read(data)
		if (event == nil) == (err == nil) || (event != nil && event.Task != nil && !event.Task.Status.State.Valid()) {
			t.Fatalf("%s gave %+v, %v", data, event, err)
		}
		if err != nil || codec.CheckDepth(data, codec.MaxDepth) != nil {
			return
		}
		if again, err := new(reader).read(codec.Must(event)); err != nil || brief(again) != brief(event) {
			t.Errorf("%s gave %s, and that gave %s, %v", data, codec.Must(event), codec.Must(again), err)
		}
	})
}
