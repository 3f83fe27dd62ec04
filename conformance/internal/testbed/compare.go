package testbed

import (
	"fmt"
	"slices"

	"waypost/conformance/internal/protocol"
	"waypost/conformance/interop/goagent/script"
)

// Exact returns an error unless a task is completed with just what the Go agent makes of the turns:
// an artifact for each, and in it a part for each piece.
func Exact(task *protocol.Task, turns ...script.Turn) error {
	last := len(turns) - 1
	if task.Status.State != protocol.TaskState("completed") || len(task.Artifacts) != len(turns) || len(task.Artifacts[last].Parts) != turns[last].Pieces {
		return mismatch(task, turns)
	}
	return Begun(task, turns...)
}

// Begun returns an error unless a task's artifacts are a beginning of what the Go agent makes of the turns.
func Begun(task *protocol.Task, turns ...script.Turn) error {
	if len(task.Artifacts) > len(turns) {
		return mismatch(task, turns)
	}
	for i, artifact := range task.Artifacts {
		want := turns[i].Answer()
		if i == len(task.Artifacts)-1 {
			want = want[:min(len(want), len(artifact.Parts))]
		}
		if !slices.EqualFunc(artifact.Parts, want, func(part protocol.Part, piece string) bool { return part.Text == piece }) {
			return mismatch(task, turns)
		}
	}
	return nil
}

func mismatch(task *protocol.Task, turns []script.Turn) error {
	var want []string
	for _, turn := range turns {
		want = append(want, turn.Piece(0)+"to "+turn.Piece(turn.Pieces-1))
	}
	return fmt.Errorf("it is %s; the agent's result is %q", Describe(task), want)
}

// Describe words a task, which may be nil, for a test's complaint.
func Describe(task *protocol.Task) string {
	if task == nil {
		return "not acknowledged"
	}
	return fmt.Sprintf("%s %q with %q", task.Status.State, task.Status.Message.Parts.Text(), task.Results())
}
