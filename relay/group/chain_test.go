package group

import (
	"encoding/hex"
	"maps"
	"slices"
	"testing"

	"github.com/cloudflare/circl/sign/mldsa/mldsa65"
	"pgregory.net/rapid"
)

func signedWith(seed byte, c Commit) *Commit {
	public, private := mldsa65.NewKeyFromSeed(&[32]byte{seed})
	c.Hash = c.stateHash()
	signature := make([]byte, mldsa65.SignatureSize)
	_ = mldsa65.SignTo(private, []byte(c.digest()), []byte(commitContext), false, signature)
	c.PublicKey, c.Signature = hex.EncodeToString(public.Bytes()), hex.EncodeToString(signature)
	return &c
}

func TestOnlyAGenuineLaterCommitFollows(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		earlier := signedWith(1, Commit{GroupID: "g", Revision: rapid.Int64Range(1, 1000).Draw(t, "revision")})
		next := Commit{GroupID: "g", Revision: earlier.Revision + 1, Previous: &earlier.Hash, RosterRoot: rapid.String().Draw(t, "roster")}
		edited := func(c Commit, edit func(*Commit)) Commit { edit(&c); return c }
		genuine := signedWith(1, next)
		if !genuine.follows(earlier) || !genuine.follows(genuine) || !genuine.follows(nil) {
			t.Fatal("a genuine commit was refused")
		}
		forgeries := map[string]func() *Commit{
			"another key": func() *Commit { return signedWith(2, next) },
			"a stale number": func() *Commit {
				return signedWith(1, edited(next, func(c *Commit) { c.Revision -= rapid.Int64Range(1, 9).Draw(t, "back") }))
			},
			"a broken link":   func() *Commit { return signedWith(1, edited(next, func(c *Commit) { c.Previous = new("other") })) },
			"a changed field": func() *Commit { return new(edited(*genuine, func(c *Commit) { c.Withdrawn = true })) },
			"a changed hash": func() *Commit {
				return new(edited(*genuine, func(c *Commit) { c.MetaHash = "x"; c.Hash = c.stateHash() }))
			},
			"another author": func() *Commit { return new(edited(*genuine, func(c *Commit) { c.CommittedBy = "x" })) },
			"no signature":   func() *Commit { return new(edited(*genuine, func(c *Commit) { c.Signature = "" })) },
		}
		name := rapid.SampledFrom(slices.Sorted(maps.Keys(forgeries))).Draw(t, "forgery")
		if forgeries[name]().follows(earlier) {
			t.Fatalf("a commit with %s follows", name)
		}
		last := signedWith(1, edited(next, func(c *Commit) { c.Withdrawn = true }))
		if signedWith(1, Commit{GroupID: "g", Revision: last.Revision + 1, Previous: &last.Hash}).follows(last) {
			t.Fatal("a commit follows a withdrawal")
		}
	})
}
