package a2a

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"time"
)

const maxDeadline = 366 * 24 * time.Hour

// SetDeadline sets Deadline from seconds or a time. Its error reads on from the name of the field that held them.
func (c *Call) SetDeadline(text string) (err error) {
	c.Deadline, err = parseDeadline(text, time.Now())
	return err
}

// parseDeadline reads seconds from now, or an RFC 3339 time.
func parseDeadline(text string, now time.Time) (time.Time, error) {
	text = strings.ToUpper(strings.TrimSpace(text)) // RFC 3339 §5.6 allows t and z
	deadline, err := time.Parse(time.RFC3339, text)
	if seconds, notNumber := strconv.ParseFloat(text, 64); notNumber == nil && !math.IsNaN(seconds) {
		seconds = min(max(seconds, 0), 2*maxDeadline.Seconds()) // a Duration would overflow
		deadline, err = now.Add(time.Duration(seconds*float64(time.Second))), nil
	}
	switch {
	case err != nil:
		return time.Time{}, errors.New("must be seconds from now, or an RFC 3339 time such as 2030-01-02T15:04:05Z")
	case !deadline.After(now):
		return time.Time{}, errors.New("must be in the future")
	case deadline.Sub(now) > maxDeadline:
		return time.Time{}, errors.New("must be at most a year away")
	}
	return deadline, nil
}
