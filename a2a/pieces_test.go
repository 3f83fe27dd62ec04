package a2a

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"waypost/a2a/wire"
	"waypost/relay"
)

func TestJoinedPiecesComeApartWithinBounds(t *testing.T) {
	for _, c := range []struct {
		parts  int
		name   string
		joined bool
		want   string // for each piece: its parts, append and lastChunk
	}{
		{3, "n", true, "1 false false, 1 true false, 1 true true"},
		{3, "n", false, "3 false true"},
		{maxJoinedParts + 1, "n", true, "257 false true"},
		{3, strings.Repeat("n", maxJoinedHeader), true, "3 false true"},
	} {
		var got []string
		for piece, parts := range piecesOf(relay.Artifact{ID: "a", Name: c.name, Last: true}, slices.Repeat([]wire.Part{wire.TextPart("x")}, c.parts), c.joined) {
			got = append(got, fmt.Sprint(len(parts), piece.Append, piece.Last))
		}
		if strings.Join(got, ", ") != c.want {
			t.Errorf("got %q, want %s", got, c.want)
		}
	}
}
