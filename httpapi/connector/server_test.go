package connector

import (
	"errors"
	"io"
	"net"
	"net/http"
	"testing"
	"testing/synctest"
	"time"

	"waypost/httpapi/client"
	"waypost/httpapi/internal/caller"
)

func TestRetryAfterHoldsBackEveryJob(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var u Upstream
		refused, other := &Job{Request: new(client.Message)}, &Job{Request: new(client.Message)}
		u.serverFor(refused, link{}).begin(t.Context())(&caller.Error{Status: http.StatusTooManyRequests, RetryAfter: time.Minute})
		began := time.Now()
		answered := u.serverFor(other, link{}).begin(t.Context())
		if waited, cause := time.Since(began), *other.waiting.Load(); waited != time.Minute || cause != serverBusy {
			t.Errorf("the other job waited %s for %q", waited, cause)
		}
		answered(nil)
	})
}

func TestWhichFailuresAreWaitedOut(t *testing.T) {
	for _, c := range []struct {
		err     error
		wait    string
		retried bool
	}{
		{&net.OpError{Op: "dial", Err: errors.New("refused")}, serverUnreachable, true},
		{&caller.Error{Status: http.StatusServiceUnavailable}, serverUnreachable, true},
		{&caller.Error{Status: http.StatusServiceUnavailable, RetryAfter: time.Second}, serverBusy, true},
		{&caller.Error{Status: http.StatusTooManyRequests}, serverBusy, true},
		{&caller.Error{Status: http.StatusUnauthorized}, serverUnauthorized, true},
		{errSilent, serverSilent, true},
		{io.ErrUnexpectedEOF, "", true},
		{&caller.Error{Status: http.StatusInternalServerError}, "", true},
		{&caller.Error{Status: http.StatusOK, Code: caller.CodeInternal}, "", true},
		{&caller.Error{Status: http.StatusOK, Code: caller.CodeTaskNotFound}, "", false},
		{&caller.Error{Status: http.StatusForbidden}, "", false},
		{caller.ErrMalformed, "", false},
	} {
		if wait, retried := waitOf(c.err), interrupted(c.err); wait != c.wait || retried != c.retried {
			t.Errorf("%#v: waits for %q, is tried again: %t", c.err, wait, retried)
		}
	}
}
