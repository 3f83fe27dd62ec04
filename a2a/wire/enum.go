package wire

import (
	"slices"
	"strings"

	"waypost/internal/codec"
)

// The values of each enum, by their numbers in the specification's proto file.
var (
	roles  = []Role{"ROLE_UNSPECIFIED", RoleUser, RoleAgent}
	states = []State{"TASK_STATE_UNSPECIFIED", Submitted, Working, Completed, Failed, Canceled, InputRequired, Rejected, AuthRequired}
)

// UnmarshalJSON reads a role by its name in either version, or by its number.
func (r *Role) UnmarshalJSON(data []byte) error { return readEnum(data, r, "ROLE_", roles) }

// UnmarshalJSON reads a state by its name in either version, or by its number.
func (s *State) UnmarshalJSON(data []byte) error { return readEnum(data, s, "TASK_STATE_", states) }

var respell = strings.NewReplacer("-", "_", "CANCELLED", "CANCELED")

// readEnum keeps a value that it does not know as it was written, for a check to name.
func readEnum[E ~string](data []byte, to *E, prefix string, values []E) error {
	var text codec.Scalar
	if err := codec.Unmarshal(data, &text); err != nil {
		return err
	}
	if *to = E(text); slices.Contains(values, *to) {
		return nil
	}
	if name := E(prefix + strings.TrimPrefix(respell.Replace(strings.ToUpper(string(text))), prefix)); slices.Contains(values, name) {
		*to = name
	} else if n, ok := text.Int(); ok && n >= 0 && n < len(values) {
		*to = values[n]
	}
	return nil
}
