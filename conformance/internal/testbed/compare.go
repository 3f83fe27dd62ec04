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
	if task.Status.State != protocol.TaskState("completed") {
		return fmt.Errorf("it is %s %q", task.Status.State, task.Status.Message.Parts.Text())
	}
	if !slices.EqualFunc(task.Artifacts, turns, func(a protocol.Artifact, turn script.Turn) bool {
		return slices.EqualFunc(a.Parts, turn.Answer(), func(part protocol.Part, piece string) bool { return part.Text == piece })
	}) {
		var want []string
		for _, turn := range turns {
			want = append(want, turn.Piece(0)+"to "+turn.Piece(turn.Pieces-1))
		}
		return fmt.Errorf("it completed with %q, want %q", task.Results(), want)
	}
	return nil
}
