package a2a

import (
	"strings"
	"testing"
	"time"

	"waypost/a2a/wire"
)

func TestADeadlineIsSecondsOrATime(t *testing.T) {
	now := time.Date(2030, 1, 2, 15, 0, 0, 0, time.UTC)
	for text, want := range map[string]time.Duration{
		"90": 90 * time.Second, "10m": 10 * time.Minute, "0.25": 250 * time.Millisecond, "1e2": 100 * time.Second, "31622400": maxDeadline,
		"2030-01-02T15:04:00Z": 4 * time.Minute, "2030-01-02t15:00:00.5z": 500 * time.Millisecond, "2030-01-02T15:00:00-01:00": time.Hour,
	} {
		if got, err := parseDeadline(" "+text+" ", now); err != nil || got.Sub(now) != want {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for want, texts := range map[string][]string{
		"RFC 3339": {"", "soon", "10 m", "NaN", "2030-01-03", "2030-01-03T00:00:00"},
		"a year":   {"31622401", "1893600000", "1e300", "Inf", "9999-12-31T23:59:59Z"}, // the second is a Unix time
	} {
		for _, text := range texts {
			if got, err := parseDeadline(text, now); err == nil || !strings.Contains(err.Error(), want) || !got.IsZero() {
				t.Errorf("%q gave %v, %v", text, got, err)
			}
		}
	}
}

func TestANewTasksDeadlineIsInTheFuture(t *testing.T) {
	for deadline, taken := range map[string]bool{`60`: true, `"60"`: true, `0`: false, `-5`: false, `"-Inf"`: false, `"2001-01-02T15:00:00Z"`: false, `[60]`: false} {
		got, err := deadlineOf(new(Call), &wire.SendRequest{Metadata: []byte(`{"waypost.deadline":` + deadline + `}`)})
		if taken != (err == nil) || taken != got.After(time.Now()) {
			t.Errorf("%s gave %v, %v", deadline, got, err)
		}
	}
}
