package codec

import "github.com/google/uuid"

// NewID returns a UUID that sorts by time, which keeps indexes compact.
func NewID() string { return uuid.Must(uuid.NewV7()).String() }

// IsID reports whether s is a UUID in its lower-case form.
func IsID(s string) bool {
	id, err := uuid.Parse(s)
	return err == nil && id.String() == s
}
