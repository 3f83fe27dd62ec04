package connector

import (
	"math/rand/v2"
	"strings"
	"testing"
	"unicode/utf8"
)

func TestOutputIsNeverCutWithinACharacter(t *testing.T) {
	for seed := range uint64(50) {
		random, out := rand.New(rand.NewPCG(seed, 0)), newOutput(func() { t.Fatal("it overflowed") })
		text := strings.Repeat("aé€😀", 20+int(seed/48)*maxPiece/3)
		var got []byte
		for rest, last := text, false; !last; {
			n := min(len(rest), 1+random.IntN(len(text)/2))
			_, _ = out.Write([]byte(rest[:n]))
			rest = rest[n:]
			var piece []byte
			if piece, last = out.take(rest == ""); !utf8.Valid(piece) || len(piece) > maxPiece {
				t.Fatalf("seed %d: a piece of %d bytes is cut badly", seed, len(piece))
			}
			got = append(got, piece...)
		}
		if string(got) != text {
			t.Fatalf("seed %d: the pieces are not the text", seed)
		}
	}
}
