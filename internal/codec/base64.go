package codec

import (
	"encoding/base64"
	"strings"
)

// Base64 decodes either alphabet of RFC 4648, padded or not.
func Base64(s string) ([]byte, error) {
	s = strings.TrimRight(strings.TrimSpace(s), "=")
	if strings.ContainsAny(s, "-_") {
		return base64.RawURLEncoding.DecodeString(s)
	}
	return base64.RawStdEncoding.DecodeString(s)
}
