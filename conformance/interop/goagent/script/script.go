// Package script words what a test asks of the Go agent, and says what the agent answers.
package script

import (
	"fmt"
	"strings"
	"time"
)

// Turn asks for one artifact, in pieces. With no pieces it is a remark, which the agent only hears.
type Turn struct {
	Pieces int
	Gap    time.Duration // between two pieces
	More   bool          // the agent then asks for input, instead of completing the task
	Label  string        // a word that begins each piece; the agent prints Heard for a turn that has one
}

// String returns the text of the request.
func (t Turn) String() string {
	return strings.TrimSpace(fmt.Sprintf("stream %d %d %t %s", t.Pieces, t.Gap, t.More, t.Label))
}

// Parse reads the text of a request, which may end after any field. It reports whether the text is one.
func Parse(text string) (t Turn, ok bool) {
	fields, _ := fmt.Sscanf(text, "stream %d %d %t %s", &t.Pieces, &t.Gap, &t.More, &t.Label)
	return t, fields > 0 && t.Pieces >= 0
}

// Canceled begins the line that the agent prints when the task that the turn began is canceled.
func (t Turn) Canceled() string { return "canceled " + t.Label }

// Heard begins the line that the agent prints when it is given the turn.
func (t Turn) Heard() string { return "heard " + t.Label }

// Piece returns the text of a piece. They are numbered from 0.
func (t Turn) Piece(i int) string { return fmt.Sprintf("%s%d ", t.Label, i) }

// Answer returns the texts of all the pieces.
func (t Turn) Answer() []string {
	texts := make([]string, t.Pieces)
	for i := range texts {
		texts[i] = t.Piece(i)
	}
	return texts
}
