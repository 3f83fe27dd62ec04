//go:build unix

package crash_test

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/testbed"
	"waypost/conformance/interop/goagent/script"
)

const exact = "exact"

// What differs between two failures with one cause: ids, addresses and numbers.
var particulars = regexp.MustCompile(`\S*\d\S*`)

// A span is the time that a restore has undone.
type span struct{ from, to time.Time }

// undone reports whether a restore may have undone something that happened between two times.
func undone(restores []span, from, to time.Time) bool {
	return slices.ContainsFunc(restores, func(r span) bool { return r.from.Before(to) && r.to.After(from) })
}

// judge returns how a task ended, or how that breaks the rule: exact, or failed with a cause.
// The restores are those of the caller's node.
func (e *errand) judge(restores []span, heard func(script.Turn) bool) (outcome string, err error) {
	switch {
	case e.problem != nil:
		return "", e.problem
	case e.forgotten && !undone(restores, e.sent, e.acknowledged):
		return "", errors.New("its node does not know it, and was not restored to before it began")
	case !e.forgotten && len(e.endings) == 0:
		return "", errors.New("it is unfinished")
	}
	outcome = "not found: the caller's node was restored to before it began"
	for i, end := range e.endings {
		if outcome, err = e.judgeEnding(end.Task, heard); err != nil {
			return "", err
		}
		if first := e.endings[0]; i > 0 && first.Status.State != end.Status.State && !undone(restores, e.sent, first.at) {
			return "", fmt.Errorf("it ended as %s, and is now %s", testbed.Describe(first.Task), testbed.Describe(end.Task))
		}
	}
	if e.calm && outcome != exact {
		return "", fmt.Errorf("it began after the last fault, and %s", outcome)
	}
	return outcome, nil
}

func (e *errand) judgeEnding(task *protocol.Task, heard func(script.Turn) bool) (string, error) {
	if cause := task.Status.Message.Parts.Text(); is(task, "failed") && strings.TrimSpace(cause) != "" {
		return "failed: " + particulars.ReplaceAllString(cause, "_"), testbed.Begun(task, e.turns...)
	}
	if err := testbed.Exact(task, e.turns...); err != nil || e.remark == nil {
		return exact, err
	}
	taken := slices.ContainsFunc(task.History, func(m protocol.Turn) bool { return m.ID == e.remark.Label })
	if unread, _ := task.Metadata["waypost.unread"].([]any); taken && !heard(*e.remark) && !slices.Contains(unread, any(e.remark.Label)) {
		return "", errors.New("a follow-up neither reached the agent nor is listed as unread")
	}
	return exact, nil
}

// judgePause checks a task that asks for input: it has the whole of each turn so far, and another is to come.
func (e *errand) judgePause(task *protocol.Task) error {
	if n := len(task.Artifacts); n == 0 || n >= len(e.turns) || len(task.Artifacts[n-1].Parts) != e.turns[n-1].Pieces {
		return fmt.Errorf("it asks for input too early or too late: %s", testbed.Describe(task))
	}
	return testbed.Begun(task, e.turns...)
}

// taskWith returns a task whose artifacts have a part for each word.
func taskWith(state, cause string, artifacts ...string) *protocol.Task {
	task := &protocol.Task{Status: protocol.TaskStatus{State: protocol.TaskState(state), Message: protocol.Ask(cause)}}
	for _, words := range artifacts {
		var parts protocol.Parts
		for word := range strings.FieldsSeq(words) {
			parts = append(parts, protocol.Part{Text: word + " "})
		}
		task.Artifacts = append(task.Artifacts, protocol.Artifact{Parts: parts})
	}
	return task
}

func TestTheTaskCheckerSeesEachKindOfMistake(t *testing.T) {
	const a, b = "a0 a1 a2", "b0 b1"
	turns := []script.Turn{{Pieces: 3, Label: "a", More: true}, {Pieces: 2, Label: "b"}}
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	ended := func(tasks ...*protocol.Task) (e errand) {
		for _, task := range tasks {
			e.endings = append(e.endings, ending{task, at(20)})
		}
		return e
	}
	completed := func(artifacts ...string) errand { return ended(taskWith("completed", "", artifacts...)) }
	whole, failed := taskWith("completed", "", a, b), taskWith("failed", "piece 7 is lost", "a0")
	remarked := func(label string, unread ...any) errand {
		e := completed(a, b)
		e.remark, e.endings[0].History, e.endings[0].Metadata = &script.Turn{Label: label}, []protocol.Turn{{ID: label}}, protocol.Object{"waypost.unread": unread}
		return e
	}
	for name, c := range map[string]struct {
		errand
		restores []span
		want     string // the beginning of the outcome, or nothing for a mistake
	}{
		"exact":                        {errand: ended(whole, whole), want: exact},
		"failed with a cause":          {errand: ended(failed), want: "failed: piece _ is lost"},
		"a piece doubled":              {errand: completed("a0 a1 a1 a2", b)},
		"a piece missing":              {errand: completed("a0 a2", b)},
		"the last piece missing":       {errand: completed(a, "b0")},
		"pieces reordered":             {errand: completed("a0 a2 a1", b)},
		"a turn doubled":               {errand: completed(a, a, b)},
		"a turn missing":               {errand: completed(a)},
		"turns reordered":              {errand: completed(b, a)},
		"failed without a cause":       {errand: ended(taskWith("failed", " ", a))},
		"failed, with a piece doubled": {errand: ended(taskWith("failed", "lost", "a0 a0"))},
		"failed, with a turn cut":      {errand: ended(taskWith("failed", "lost", "a0", b))},
		"canceled":                     {errand: ended(taskWith("canceled", "why", a, b))},
		"unfinished":                   {},
		"wrong only at first":          {errand: ended(taskWith("completed", "", a), whole)},
		"failed with no fault":         {errand: errand{calm: true, endings: ended(failed).endings}},
		"ended twice":                  {errand: ended(whole, failed), restores: []span{{at(21), at(30)}}},
		"ended again after a restore":  {errand: ended(whole, failed), restores: []span{{at(15), at(30)}}, want: "failed"},
		"forgotten by a restore":       {errand: errand{forgotten: true}, restores: []span{{at(5), at(30)}}, want: "not found"},
		"forgotten, though backed up":  {errand: errand{forgotten: true}, restores: []span{{at(12), at(30)}}},
		"forgotten after a restore":    {errand: errand{forgotten: true}, restores: []span{{at(5), at(9)}}},
		"a follow-up heard":            {errand: remarked("heard"), want: exact},
		"a follow-up unread":           {errand: remarked("r", "r"), want: exact},
		"a follow-up lost":             {errand: remarked("r")},
	} {
		c.turns, c.sent, c.acknowledged = turns, at(10), at(11)
		got, err := c.judge(c.restores, func(turn script.Turn) bool { return turn.Label == "heard" })
		if (err != nil) != (c.want == "") || !strings.HasPrefix(got, c.want) {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, c.want)
		}
	}
	for artifact, right := range map[string]bool{a: true, "a0 a1": false, "a0 a2 a1": false} {
		if err := (&errand{turns: turns}).judgePause(taskWith("input_required", "", artifact)); (err == nil) != right {
			t.Errorf("asking for input after %q: %v", artifact, err)
		}
	}
}
