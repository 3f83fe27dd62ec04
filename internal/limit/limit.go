// Package limit counts calls against a rate for each of many keys.
package limit

import (
	"net/netip"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/time/rate"

	"waypost/internal/fault"
)

const rememberedKeys = 1 << 16

// PerMinute allows each key a number of calls a minute, which may all come at once. A nil one allows everything.
type PerMinute struct {
	what    string
	calls   int
	buckets *lru.Cache[string, *rate.Limiter]
}

// NewPerMinute returns a limit on what it names, or nil if calls is not positive.
func NewPerMinute(calls int, what string) *PerMinute {
	if calls <= 0 {
		return nil
	}
	buckets, _ := lru.New[string, *rate.Limiter](rememberedKeys) // fails only for a size below 1
	return &PerMinute{what: what, calls: calls, buckets: buckets}
}

// Take counts a call, or refuses it with the time until one is allowed.
func (l *PerMinute) Take(key string) error {
	if l == nil {
		return nil
	}
	bucket, known := l.buckets.Get(key)
	if !known {
		bucket = rate.NewLimiter(rate.Limit(float64(l.calls)/time.Minute.Seconds()), l.calls)
		if other, raced, _ := l.buckets.PeekOrAdd(key, bucket); raced {
			bucket = other
		}
	}
	if bucket.Allow() {
		return nil
	}
	f := fault.Limited.New("rate_limited", "the limit is %d %s a minute", l.calls, l.what)
	f.RetryAfter = time.Duration((1 - bucket.Tokens()) / float64(bucket.Limit()) * float64(time.Second))
	return f
}

// Network returns the key for a client's address. One IPv6 client commands a whole /64.
func Network(hostport string) string {
	address, _ := netip.ParseAddrPort(hostport)
	if addr := address.Addr().Unmap(); addr.Is6() {
		prefix, _ := addr.Prefix(64)
		return prefix.String()
	}
	return address.Addr().Unmap().String()
}
