// Package verifier checks Ed25519 signatures. It accepts exactly those that crypto/ed25519
// accepts, in less time: it uses curve25519-voi, and keeps recent signers' keys expanded.
package verifier

import (
	"crypto/ed25519"

	lru "github.com/hashicorp/golang-lru/v2"
	voi "github.com/oasisprotocol/curve25519-voi/primitives/ed25519"
)

// An expanded key takes about 1.5 KB.
const cachedKeys = 4096

// Verifier is safe for concurrent use.
type Verifier struct {
	expanded *lru.Cache[[ed25519.PublicKeySize]byte, *voi.ExpandedPublicKey]
}

// New returns a verifier that has seen no key.
func New() *Verifier {
	expanded, _ := lru.New[[ed25519.PublicKeySize]byte, *voi.ExpandedPublicKey](cachedKeys) // fails only for a size below 1
	return &Verifier{expanded}
}

// Verify reports whether key has signed message. A key of the wrong length has signed nothing.
func (v *Verifier) Verify(key ed25519.PublicKey, message, signature []byte) bool {
	if len(key) != ed25519.PublicKeySize {
		return false
	}
	id := [ed25519.PublicKeySize]byte(key)
	expanded, known := v.expanded.Get(id)
	if !known {
		var err error
		if expanded, err = voi.NewExpandedPublicKey(voi.PublicKey(key)); err != nil {
			return false
		}
	}
	// The library's own default differs on keys of small or mixed order, and nodes must agree on what is signed.
	valid := voi.VerifyExpandedWithOptions(expanded, message, signature, &voi.Options{Verify: voi.VerifyOptionsStdLib})
	if valid && !known {
		v.expanded.Add(id, expanded)
	}
	return valid
}
