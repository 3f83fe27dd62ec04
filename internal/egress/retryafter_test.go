package egress

import (
	"net/http"
	"testing"
	"time"
)

func TestRetryAfterIsReadAndCapped(t *testing.T) {
	const sent = "Sun, 06 Nov 1994 08:49:37 GMT"
	for text, want := range map[string]time.Duration{
		"6": 6 * time.Second, " 1.5 ": 1500 * time.Millisecond, "86400": MaxRetryAfter, "99999999999999999999": MaxRetryAfter,
		"": 0, "0": 0, "-5": 0, "NaN": 0, "soon": 0,
		"Sun, 06 Nov 1994 08:50:07 GMT":  30 * time.Second,
		"Sunday, 06-Nov-94 08:50:07 GMT": 30 * time.Second,
		"Sun, 06 Nov 1994 08:00:00 GMT":  0,
		"Fri, 31 Dec 9999 23:59:59 GMT":  MaxRetryAfter,
	} {
		if got := RetryAfter(http.Header{"Retry-After": {text}, "Date": {sent}}); got != want {
			t.Errorf("%q: got %s, want %s", text, got, want)
		}
	}
	if got := RetryAfter(http.Header{"Retry-After": {sent}}); got != 0 {
		t.Errorf("a time that has passed by this clock: got %s", got)
	}
}

func TestOnlyTwoStatusesAskForAWait(t *testing.T) {
	for status, want := range map[int]time.Duration{429: time.Second, 503: time.Second, 200: 0, 301: 0, 413: 0, 500: 0} {
		res := &Response{Status: status, Header: http.Header{"Retry-After": {"1"}}}
		if got := res.RetryAfter(); got != want {
			t.Errorf("%d: got %s", status, got)
		}
	}
}

func FuzzRetryAfter(f *testing.F) {
	f.Add("1e308", "")
	f.Add("Fri, 31 Dec 9999 23:59:59 GMT", "Mon, 01 Jan 0001 00:00:00 GMT")
	f.Fuzz(func(t *testing.T, text, date string) {
		if got := RetryAfter(http.Header{"Retry-After": {text}, "Date": {date}}); got < 0 || got > MaxRetryAfter {
			t.Errorf("got %s", got)
		}
	})
}
