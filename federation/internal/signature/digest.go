package signature

import (
	"bytes"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"net/http"
	"strings"

	"waypost/internal/fault"
)

// checkDigests holds the body to Digest (RFC 3230) and Content-Digest (RFC 9530),
// whichever are present.
func checkDigests(header http.Header, body []byte) error {
	if lines := header["Digest"]; len(lines) > 0 {
		claims := map[string][]byte{}
		for claim := range strings.SplitSeq(strings.Join(lines, ","), ",") {
			algorithm, encoded, _ := strings.Cut(strings.TrimSpace(claim), "=")
			claims[strings.ToLower(algorithm)], _ = base64.StdEncoding.DecodeString(encoded)
		}
		if err := checkClaims("Digest", claims, body); err != nil {
			return err
		}
	}
	if lines := header["Content-Digest"]; len(lines) > 0 {
		claims := map[string][]byte{}
		if parsed, err := dictionary(lines); err == nil {
			for _, algorithm := range parsed.Names() {
				claims[algorithm] = byteSequence(parsed, algorithm)
			}
		}
		return checkClaims("Content-Digest", claims, body)
	}
	return nil
}

func checkClaims(field string, claims map[string][]byte, body []byte) error {
	var actual []byte
	claimed, has256 := claims["sha-256"]
	if has256 {
		sum := sha256.Sum256(body)
		actual = sum[:]
	} else if claimed = claims["sha-512"]; claimed != nil {
		sum := sha512.Sum512(body)
		actual = sum[:]
	} else {
		return malformed("the %s header needs a SHA-256 or SHA-512 value", field)
	}
	if !bytes.Equal(claimed, actual) {
		return fault.Unauthenticated.New("digest_mismatch", "the body does not match its %s header", field)
	}
	return nil
}
