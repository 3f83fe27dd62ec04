package egress

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

// The clock, the resolver and the connections are all fakes. An address's last digit says how it behaves.
func TestAddressesAreRaced(t *testing.T) {
	const (
		dead1, dead2, dead3, dead4 = "2606::10", "2606::20", "2606::30", "2606::40"
		refusing, slow, good       = "2606::1", "2606::2", "93.184.216.34"
	)
	for name, c := range map[string]struct {
		addrs   []string
		dialled string
		winner  string
		err     error
	}{
		"the families take turns":     {[]string{dead1, dead2, dead3, dead4, good}, dead1 + " 0s, " + good + " 250ms", good, nil},
		"a good first one is alone":   {[]string{good, dead1}, good + " 0s", good, nil},
		"a refusal costs no wait":     {[]string{refusing, good}, refusing + " 0s, " + good + " 0s", good, nil},
		"a slow one is not given up":  {[]string{slow, dead1}, slow + " 0s, " + dead1 + " 250ms", slow, nil},
		"a late connection is closed": {[]string{slow, good}, slow + " 0s, " + good + " 250ms", good, nil},
		"only vetted ones take part":  {[]string{dead1, "10.0.0.4", "fd00::4", good}, dead1 + " 0s, " + good + " 250ms", good, nil},
		"none answers":                {[]string{dead1, dead2}, dead1 + " 0s, " + dead2 + " 250ms", "", context.DeadlineExceeded},
		"the first error is told":     {[]string{refusing, dead1}, refusing + " 0s, " + dead1 + " 0s", "", syscall.ECONNREFUSED},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var mu sync.Mutex
				var dialled []string
				began, near, far := time.Now(), map[string]net.Conn{}, map[string]net.Conn{}
				var o Options
				o.Lookup = func(context.Context, string, string) (addrs []netip.Addr, _ error) {
					for _, addr := range c.addrs {
						addrs = append(addrs, netip.MustParseAddr(addr))
					}
					return addrs, nil
				}
				o.Dial = func(ctx context.Context, _, address string) (net.Conn, error) {
					host, _, _ := net.SplitHostPort(address)
					mu.Lock()
					dialled = append(dialled, fmt.Sprint(host, " ", time.Since(began)))
					mu.Unlock()
					switch host[len(host)-1] {
					case '0':
						<-ctx.Done()
						return nil, ctx.Err()
					case '1':
						return nil, syscall.ECONNREFUSED
					case '2':
						time.Sleep(5 * time.Second)
					}
					mu.Lock()
					defer mu.Unlock()
					near[host], far[host] = net.Pipe()
					return near[host], nil
				}
				conn, err := o.dial(t.Context(), "tcp", "a.example.com:443")
				time.Sleep(time.Minute)
				mu.Lock()
				defer mu.Unlock()
				if got := strings.Join(dialled, ", "); got != c.dialled || conn != near[c.winner] || !errors.Is(err, c.err) {
					t.Errorf("dialled %s, and got %v, %v", got, conn, err)
				}
				for host, end := range far {
					_ = end.SetReadDeadline(time.Now().Add(time.Second))
					if _, err := end.Read(make([]byte, 1)); errors.Is(err, io.EOF) == (host == c.winner) {
						t.Errorf("the connection to %s: %v", host, err)
					}
				}
			})
		})
	}
}
