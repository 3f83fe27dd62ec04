package federation

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"

	"github.com/blinklabs-io/go-bip39/wordlists"
)

// Words returns five words by which people can compare the signing key, or "" if there is none.
func (k Keys) Words() string {
	if k.Signing == nil {
		return ""
	}
	const bits = 11
	sum, words := sha256.Sum256(k.Signing), make([]string, 5)
	for i := range words {
		words[i] = wordlists.English[binary.BigEndian.Uint64(sum[:])<<(i*bits)>>(64-bits)]
	}
	return strings.Join(words, " ")
}
