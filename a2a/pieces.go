package a2a

import (
	"iter"

	"waypost/a2a/wire"
	"waypost/internal/codec"
	"waypost/relay"
)

// These bound what one message of another node's can grow to.
const (
	maxJoinedParts  = 256
	maxJoinedHeader = 1 << 10
)

// piecesOf returns the pieces that an agent has made, which its worker may have joined to store them at once.
// A caller must get them apart: the official SDKs' helpers put a line break between the parts of one event.
func piecesOf(whole relay.Artifact, parts []wire.Part, joined bool) iter.Seq2[relay.Artifact, []wire.Part] {
	return func(yield func(relay.Artifact, []wire.Part) bool) {
		if !joined || len(parts) < 2 || len(parts) > maxJoinedParts || len(codec.Must(whole)) > maxJoinedHeader {
			yield(whole, parts)
			return
		}
		for i := range parts {
			piece := whole
			piece.Append, piece.Last = whole.Append || i > 0, whole.Last && i == len(parts)-1
			if !yield(piece, parts[i:i+1:i+1]) {
				return
			}
		}
	}
}
