package wire

import (
	"testing"

	"waypost/internal/codec"
)

func checkEnum[E ~string](t *testing.T, spellings map[E][]string) {
	t.Helper()
	for want, all := range spellings {
		for _, in := range all {
			var got E
			if err := codec.Unmarshal([]byte(in), &got); err != nil || got != want {
				t.Errorf("%s gave %q, %v", in, got, err)
			}
		}
	}
	for _, in := range []string{`true`, `[1]`, `{}`} {
		if codec.Unmarshal([]byte(in), new(E)) == nil {
			t.Errorf("%s was read", in)
		}
	}
}

func TestStatesAreReadByNameOrNumber(t *testing.T) {
	checkEnum(t, map[State][]string{
		Submitted:     {`1`, `"submitted"`},
		Working:       {`2`, `2.0`, `"2"`, `"Working"`},
		Completed:     {`3`, `"TASK_STATE_COMPLETED"`, `"task_state_completed"`},
		Failed:        {`4`, `"FAILED"`},
		Canceled:      {`5`, `"canceled"`, `"cancelled"`, `"TASK_STATE_CANCELLED"`},
		InputRequired: {`6`, `"input-required"`, `"input_required"`},
		Rejected:      {`7`},
		AuthRequired:  {`8`, `"auth-required"`},
		// The rest are kept for a check to name.
		"TASK_STATE_UNSPECIFIED": {`0`}, "": {`null`, `""`}, "done": {`"done"`}, "9": {`9`}, "-1": {`-1`}, "2.5": {`2.5`},
	})
}

func TestRolesAreReadByNameOrNumber(t *testing.T) {
	checkEnum(t, map[Role][]string{
		RoleUser:  {`1`, `"user"`, `"ROLE_USER"`},
		RoleAgent: {`2`, `"agent"`, `"ROLE_AGENT"`},
		"3":       {`3`}, "system": {`"system"`},
	})
}
