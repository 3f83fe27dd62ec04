package did

import (
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/hex"
	"regexp"
)

var seedSyntax = regexp.MustCompile(`^did:seed:[0-9a-f]{32}$`)

// Seed returns the did:seed identifier of a key, which is its fingerprint, or "" for no key.
func Seed(key ed25519.PublicKey) string {
	if key == nil {
		return ""
	}
	sum := sha256.Sum256(key)
	return "did:seed:" + hex.EncodeToString(sum[:16])
}

// IsSeed reports whether text is a did:seed identifier.
func IsSeed(text string) bool { return seedSyntax.MatchString(text) }
