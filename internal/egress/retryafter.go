package egress

import (
	"net/http"
	"strconv"
	"strings"
	"time"
)

// MaxRetryAfter caps what a destination can ask for, so that one wrong header cannot stop deliveries for days.
const MaxRetryAfter = 15 * time.Minute

// RetryAfter returns how long an answer asks its caller to wait (RFC 9110 §10.2.3), or zero.
func RetryAfter(header http.Header) time.Duration {
	text := strings.TrimSpace(header.Get("Retry-After"))
	if seconds, err := strconv.ParseFloat(text, 64); err == nil && seconds > 0 {
		return time.Duration(min(seconds, MaxRetryAfter.Seconds()) * float64(time.Second))
	}
	until, err := http.ParseTime(text)
	if err != nil {
		return 0
	}
	now, err := http.ParseTime(header.Get("Date")) // the two clocks may differ
	if err != nil {
		now = time.Now()
	}
	return min(max(until.Sub(now), 0), MaxRetryAfter)
}

// RetryAfter returns how long a server that is overloaded or out of service asks to be left alone, or zero.
func (r *Response) RetryAfter() time.Duration {
	if r.Status != http.StatusTooManyRequests && r.Status != http.StatusServiceUnavailable {
		return 0
	}
	return RetryAfter(r.Header)
}
