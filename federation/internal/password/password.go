// Package password hashes passwords with Argon2id, at OWASP's least cost, in the PHC string format.
package password

import (
	"context"
	"crypto/rand"
	"crypto/subtle"
	"encoding/base64"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/crypto/argon2"
	"golang.org/x/text/unicode/norm"

	"waypost/internal/fault"
)

const (
	memory    = 19 << 10 // KiB
	passes    = 2
	costs     = "$argon2id$v=19$m=%d,t=%d,p=1"
	minLength = 8
	maxBytes  = 1024
)

// turns bounds the memory that a flood of logins can take from the process.
var turns = make(chan struct{}, 2)

func derive(ctx context.Context, password string, salt []byte, memory, passes uint32) (string, error) {
	select {
	case turns <- struct{}{}:
		defer func() { <-turns }()
	case <-ctx.Done():
		return "", ctx.Err()
	}
	// Keyboards differ in how they spell an accented letter.
	key := argon2.IDKey([]byte(norm.NFKC.String(password)), salt, passes, memory, 1, 32)
	return fmt.Sprintf(costs+"$%s$%s", memory, passes, base64.RawStdEncoding.EncodeToString(salt), base64.RawStdEncoding.EncodeToString(key)), nil
}

// Hash returns what is stored for a new password, which came in a field.
func Hash(ctx context.Context, field, password string) (string, error) {
	if utf8.RuneCountInString(password) < minLength || len(password) > maxBytes {
		return "", fault.InvalidField(field, "must have 8 to 1,024 characters")
	}
	return derive(ctx, password, []byte(rand.Text()), memory, passes)
}

// Matches reports whether a password is the one that was hashed. It takes as long for no hash, so as not to tell which accounts exist.
func Matches(ctx context.Context, password, hash string) (bool, error) {
	m, t, salt := uint32(memory), uint32(passes), []byte("no such account")
	if parts := strings.Split(hash, "$"); len(parts) == 6 {
		_, _ = fmt.Sscanf(hash, costs, &m, &t) // it was written here
		salt, _ = base64.RawStdEncoding.DecodeString(parts[4])
	}
	derived, err := derive(ctx, password, salt, m, t)
	return err == nil && subtle.ConstantTimeCompare([]byte(derived), []byte(hash)) == 1, err
}
