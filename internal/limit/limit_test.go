package limit

import (
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"waypost/internal/fault"
)

func TestEachKeyHasItsOwnRate(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := Maker{}.PerMinute(2, "calls")
		for _, key := range []string{"a", "a", "b"} {
			if err := l.Take(key); err != nil {
				t.Fatal(err)
			}
		}
		refusal := fault.From(l.Take("a"))
		if refusal.Kind != fault.Limited || refusal.RetryAfter.Round(time.Second) != 30*time.Second {
			t.Fatalf("got %+v", refusal)
		}
		if time.Sleep(31 * time.Second); l.Take("a") != nil || l.Take("a") == nil {
			t.Error("waiting did not earn exactly one call")
		}
	})
}

func TestAnIPv6ClientIsItsPrefix(t *testing.T) {
	key := func(address string) string { return Network(netip.MustParseAddr(address)) }
	if key("2001:db8::1") != key("2001:db8::2") || key("::ffff:192.0.2.1") != key("192.0.2.1") ||
		key("192.0.2.1") == key("192.0.2.2") || key("2001:db8::1") == key("2001:db8:0:1::1") {
		t.Error("addresses are grouped wrongly")
	}
}
