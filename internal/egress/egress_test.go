package egress

import (
	"context"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

const public = "93.184.216.34"

var roomy = Limits{Time: 10 * time.Second, Bytes: 1 << 10, Redirects: 2}

// fakeNetwork answers lookups from a script and connects every dial to one
// loopback server, so no test here sends a packet to the addresses that it names.
type fakeNetwork struct {
	answers map[string][]string // successive answers for each name
	mu      sync.Mutex
	dialled []string
}

func (n *fakeNetwork) client(t *testing.T, o Options, handler http.HandlerFunc) *Client {
	server := httptest.NewTLSServer(handler) // its certificate covers *.example.com
	t.Cleanup(server.Close)
	o.RootCAs = x509.NewCertPool()
	o.RootCAs.AddCert(server.Certificate())
	o.Lookup = func(_ context.Context, _, host string) ([]netip.Addr, error) {
		next := n.answers[host]
		if len(next) > 1 {
			n.answers[host] = next[1:]
		}
		var addrs []netip.Addr
		for addr := range strings.FieldsSeq(next[0]) {
			addrs = append(addrs, netip.MustParseAddr(addr))
		}
		return addrs, nil
	}
	o.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		n.mu.Lock()
		n.dialled = append(n.dialled, address)
		n.mu.Unlock()
		return new(net.Dialer).DialContext(ctx, network, server.Listener.Addr().String())
	}
	client := New(o)
	t.Cleanup(client.Close)
	return client
}

func answerOK(http.ResponseWriter, *http.Request) {}

func TestInternalAddressesAreNeverDialled(t *testing.T) {
	network := &fakeNetwork{answers: map[string][]string{}}
	client := network.client(t, Options{}, answerOK)
	for _, addr := range []string{
		"127.0.0.1", "0.0.0.0", "10.1.2.3", "172.16.0.1", "192.168.1.1", "169.254.169.254", "100.64.0.1",
		"198.18.0.1", "224.0.0.1", "255.255.255.255", "::", "::1", "fe80::1", "fd00::1", "ff02::1",
		"::ffff:10.0.0.1", "::10.0.0.1", "64:ff9b::a9fe:a9fe", "64:ff9b:1::1", "2002:7f00:1::", "2001::1",
	} {
		network.answers["a.example.com"] = []string{addr}
		for _, host := range []string{"a.example.com", net.JoinHostPort(addr, "443")} {
			if _, err := client.Get(t.Context(), "https://"+host, "*/*", roomy); !errors.Is(err, ErrForbidden) {
				t.Errorf("%s as %s: %v", addr, host, err)
			}
		}
	}
	for _, address := range []string{"http://a.example.com", "https://x.localhost", "https://u:p@a.example.com", "file:///etc"} {
		if _, err := client.Get(t.Context(), address, "*/*", roomy); !errors.Is(err, ErrForbidden) {
			t.Errorf("%s: %v", address, err)
		}
	}
	if len(network.dialled) > 0 {
		t.Errorf("dialled %v", network.dialled)
	}
}

func TestPublicAndAllowedAddressesAreDialled(t *testing.T) {
	for answer, want := range map[string]string{
		public:               public + ":443",
		"10.0.0.1 " + public: public + ":443",
		"10.9.0.1":           "10.9.0.1:443",
		"2606:2800:220:1::1": "[2606:2800:220:1::1]:443",
		"64:ff9b::5db8:d822": "[64:ff9b::5db8:d822]:443",
	} {
		network := &fakeNetwork{answers: map[string][]string{"a.example.com": {answer}}}
		client := network.client(t, Options{AllowNetworks: prefixes("10.9.0.0/16")}, answerOK)
		_, err := client.Get(t.Context(), "https://a.example.com", "*/*", roomy)
		if err != nil || !slices.Equal(network.dialled, []string{want}) {
			t.Errorf("%s: dialled %v, %v", answer, network.dialled, err)
		}
	}
}

func TestRebindingAndRedirectsCannotReachInside(t *testing.T) {
	network := &fakeNetwork{answers: map[string][]string{
		"a.example.com": {public, "10.0.0.1"}, "b.example.com": {public}, "inner.example.com": {"192.168.0.1"},
	}}
	client := network.client(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Connection", "close")
		if to := r.URL.Query().Get("to"); to != "" {
			http.Redirect(w, r, to, http.StatusFound)
		}
	})
	if _, err := client.Get(t.Context(), "https://a.example.com", "*/*", roomy); err != nil {
		t.Fatal(err)
	}
	for _, address := range []string{
		"https://a.example.com", "https://b.example.com?to=https://inner.example.com", "https://b.example.com?to=http://b.example.com",
	} {
		if _, err := client.Get(t.Context(), address, "*/*", roomy); !errors.Is(err, ErrForbidden) {
			t.Errorf("%s: %v", address, err)
		}
	}
	if got := slices.Compact(network.dialled); !slices.Equal(got, []string{public + ":443"}) {
		t.Errorf("dialled %v", got)
	}
}

func TestALocalNodeStaysOnLoopback(t *testing.T) {
	network := &fakeNetwork{answers: map[string][]string{"a.example.com": {"127.0.0.1"}}}
	client := network.client(t, Options{Local: true}, answerOK)
	for _, host := range []string{"a.example.com", public, "10.0.0.1"} {
		if _, err := client.Get(t.Context(), "http://"+host, "*/*", roomy); !errors.Is(err, ErrForbidden) {
			t.Errorf("%s: %v", host, err)
		}
	}
	_, _ = client.Get(t.Context(), "http://Beta.localhost:81", "*/*", roomy)
	network.mu.Lock()
	defer network.mu.Unlock()
	// The second is dialled if the first is slow.
	if got := strings.Join(network.dialled, " "); got != "127.0.0.1:81" && got != "127.0.0.1:81 [::1]:81" {
		t.Errorf("dialled %v", network.dialled)
	}
}

func TestSizeTimeAndRedirectsAreCapped(t *testing.T) {
	network := &fakeNetwork{answers: map[string][]string{"a.example.com": {public}}}
	client := network.client(t, Options{}, func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.Path {
		case "/big":
			_, _ = w.Write(make([]byte, roomy.Bytes+1))
		case "/slow":
			<-r.Context().Done()
		default:
			http.Redirect(w, r, "/loop", http.StatusFound)
		}
	})
	if _, err := client.Get(t.Context(), "https://a.example.com/big", "*/*", roomy); !errors.Is(err, ErrTooLarge) {
		t.Errorf("big: %v", err)
	}
	if _, err := client.Get(t.Context(), "https://a.example.com/loop", "*/*", roomy); !errors.Is(err, ErrRedirects) {
		t.Errorf("loop: %v", err)
	}
	_, err := client.Get(t.Context(), "https://a.example.com/slow", "*/*", Limits{Time: 50 * time.Millisecond})
	if err == nil || Final(err) || Explain(err) != "it did not answer in time" {
		t.Errorf("slow: %v", err)
	}
}
