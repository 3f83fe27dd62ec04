package bridge

import (
	"math"
	"testing"
	"time"

	"waypost/internal/fault"
)

func TestHowLongASendMayBlock(t *testing.T) {
	const unlimited = math.MaxInt64 // as --a2a-timeout none has it
	for _, c := range []struct {
		header                  string
		usual, known, anonymous time.Duration
	}{
		{"", 0, time.Minute, time.Minute},
		{"", time.Hour, time.Hour, time.Hour},
		{"", unlimited, noTimeout, noTimeout},
		{"0", time.Hour, 0, 0},
		{"1.5", unlimited, 1500 * time.Millisecond, 1500 * time.Millisecond},
		{"301", 0, maxTimeout, maxTimeout},
		{"1e300", 0, maxTimeout, maxTimeout},
		{"none", 0, noTimeout, maxTimeout},
		{"None", time.Hour, noTimeout, time.Hour},
		{"none", unlimited, noTimeout, noTimeout},
	} {
		for anonymous, want := range map[bool]time.Duration{false: c.known, true: c.anonymous} {
			if got, err := timeout(c.header, c.usual, anonymous); err != nil || got != want {
				t.Errorf("%q with a default of %v gave %v, %v; anonymous: %t", c.header, c.usual, got, err, anonymous)
			}
		}
	}
	for _, header := range []string{"-1", "NaN", "never", "10s", "1,5"} {
		if _, err := timeout(header, 0, false); !fault.Is(err, fault.Invalid) {
			t.Errorf("%q gave %v", header, err)
		}
	}
}
