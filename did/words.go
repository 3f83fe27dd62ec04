package did

import (
	"crypto/sha256"
	"encoding/binary"
	"strings"

	"github.com/blinklabs-io/go-bip39/wordlists"
)

// Words returns five words by which people can compare a signing key, or "" for none.
func Words(key []byte) string {
	if len(key) == 0 {
		return ""
	}
	const bits = 11
	sum, words := sha256.Sum256(key), make([]string, 5)
	for i := range words {
		words[i] = wordlists.English[binary.BigEndian.Uint64(sum[:])<<(i*bits)>>(64-bits)]
	}
	return strings.Join(words, " ")
}
