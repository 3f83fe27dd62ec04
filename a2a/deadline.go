package a2a

import (
	"errors"
	"math"
	"strconv"
	"strings"
	"time"

	"waypost/a2a/wire"
	"waypost/internal/codec"
)

const maxDeadline = 366 * 24 * time.Hour

// SetDeadline sets Deadline from seconds or a time. Its error reads on from the name of the field that held them.
func (c *Call) SetDeadline(text string) (err error) {
	c.Deadline, err = parseDeadline(text, time.Now())
	return err
}

// deadlineOf returns the deadline of a new task. The request's metadata can give one where no header can be set.
// Only here is one in the past refused: a client may send the same header with the calls that follow.
func deadlineOf(call *Call, params *wire.SendRequest) (time.Time, error) {
	const field = "metadata.waypost.deadline"
	var metadata struct {
		Deadline codec.Scalar `json:"waypost.deadline"`
	}
	if codec.Kind(params.Metadata) == '{' && codec.Unmarshal(params.Metadata, &metadata) != nil {
		return time.Time{}, invalidParams(field, "must be a number or a string")
	}
	if metadata.Deadline != "" {
		if err := call.SetDeadline(string(metadata.Deadline)); err != nil {
			return time.Time{}, invalidParams(field, err.Error())
		}
	}
	if !call.Deadline.IsZero() && !call.Deadline.After(time.Now()) {
		return time.Time{}, invalidParams("deadline", "must be in the future")
	}
	return call.Deadline, nil
}

// parseDeadline reads seconds or a duration from now, or an RFC 3339 time.
func parseDeadline(text string, now time.Time) (time.Time, error) {
	text = strings.TrimSpace(text)
	deadline, err := time.Parse(time.RFC3339, strings.ToUpper(text)) // RFC 3339 §5.6 allows t and z
	if length, notLength := time.ParseDuration(strings.ToLower(text)); notLength == nil {
		deadline, err = now.Add(length), nil
	}
	if seconds, notNumber := strconv.ParseFloat(text, 64); notNumber == nil && !math.IsNaN(seconds) {
		seconds = min(max(seconds, 0), 2*maxDeadline.Seconds()) // a Duration would overflow
		deadline, err = now.Add(time.Duration(seconds*float64(time.Second))), nil
	}
	switch {
	case err != nil:
		return time.Time{}, errors.New("must be seconds from now, a duration such as 10m, or an RFC 3339 time such as 2030-01-02T15:04:05Z")
	case deadline.Sub(now) > maxDeadline:
		return time.Time{}, errors.New("must be at most a year away")
	}
	return deadline, nil
}
