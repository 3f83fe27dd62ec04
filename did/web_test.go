package did

import (
	"net/url"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"waypost/internal/fault"
)

func TestAPortIsNotAPath(t *testing.T) {
	for text, want := range map[string]string{
		"did:web:a.test":                  "https://a.test/.well-known/did.json",
		"did:web:a.test%3A8443":           "https://a.test:8443/.well-known/did.json",
		"did:web:a.test:8443":             "https://a.test/8443/did.json",
		"did:web:A.test.%3a443:Agents:x":  "https://a.test/Agents/x/did.json",
		"did:web:a.localhost%3A81:a%40b":  "http://a.localhost:81/a%40b/did.json",
		"did:web:localhost.a.test%3A80:x": "https://localhost.a.test:80/x/did.json",
	} {
		if id, err := ParseWeb(text); err != nil || id.DocumentURL() != want {
			t.Errorf("%s: got %s, %v", text, id.DocumentURL(), err)
		}
	}
}

func TestBadIdentifiersAreRefused(t *testing.T) {
	for _, text := range []string{
		"", "did:web:", "did:key:z6Mk", "did:web:a.test:", "did:web:a.test::x", "did:web:a.test:..:x", "did:web:a.test:%2e%2E",
		"did:web:a.test:x%2Fy", "did:web:a.test/x", "did:web:a.test#k", "did:web:a.test?q", "did:web:u%40a.test",
		"did:web:a.test%2Fx", "did:web:a.test%3A0", "did:web:a.test%3A70000", "did:web:a.test%3A1%3A2", "did:web:a..test",
		"did:web:-a.test", "did:web:127.0.0.1", "did:web:2130706433", "did:web:0x7f.1", "did:web:a.test:%zz",
		"did:web:a.test:" + strings.Repeat("x", 2000),
	} {
		if id, err := ParseWeb(text); !fault.Is(err, fault.Invalid) {
			t.Errorf("%.40q gave %v, %v", text, id, err)
		}
	}
}

// The expected value is Python's uuid.uuid5(uuid.NAMESPACE_URL, "did:web:beta.example:agents:bob").
func TestTheUUIDIsVersion5OfTheNormalForm(t *testing.T) {
	id, _ := ParseWeb("did:web:BETA.example%3A443:agents:bob")
	if got := id.UUID(); got != "1743bddd-316d-5d56-aaf0-2feed150a4be" {
		t.Errorf("got %s", got)
	}
}

func TestCoversMatchesWholeLabels(t *testing.T) {
	for pair, want := range map[[2]string]bool{
		{"bad.test", "bad.test."}: true, {"bad.test", "X.Bad.test:8443"}: true, {"bad.test", "notbad.test"}: false,
		{"bad.test", "bad.test.org"}: false, {"bad.test:1", "x.bad.test:1"}: true, {"bad.test:1", "bad.test:2"}: false,
		{"bücher.test", "xn--bcher-kva.test"}: true,
	} {
		rule, err1 := ParseHost(pair[0])
		host, err2 := ParseHost(pair[1])
		if err1 != nil || err2 != nil || rule.Covers(host) != want {
			t.Errorf("%v: want %v (%v, %v)", pair, want, err1, err2)
		}
	}
}

// checkIdentifier holds whatever parses to its promises: it is normal, and its URL stays on its host.
func checkIdentifier(t interface{ Errorf(string, ...any) }, id Web) {
	if again, err := ParseWeb(id.String()); err != nil || again != id {
		t.Errorf("%s came back as %s, %v", id, again, err)
	}
	address, err := url.Parse(id.DocumentURL())
	if err != nil || address.Host != id.Host().String() || address.RawQuery != "" || strings.Contains(address.Path, "/../") {
		t.Errorf("%s is served at %s", id, id.DocumentURL())
	}
}

func TestWellFormedIdentifiersRoundTrip(t *testing.T) {
	syntax := rapid.StringMatching(`did:web:([a-zA-W0-9]{1,8}\.){0,3}[a-z]{2,6}(%3[aA][1-9][0-9]{0,3})?(:[A-Za-z0-9_-]{1,8}){0,3}`)
	for seed := range 300 {
		text := syntax.Example(seed)
		id, err := ParseWeb(text)
		if err != nil {
			t.Fatal(err)
		}
		checkIdentifier(t, id)
	}
}

func FuzzParseWeb(f *testing.F) {
	for _, seed := range []string{"did:web:a.test%3A8443:x", "did:web:xn--bcher-kva.test.", "did:web:a.test:%2e", "\xf0000"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if id, err := ParseWeb(text); err == nil {
			checkIdentifier(t, id)
		}
		if host, err := ParseHost(text); err == nil {
			checkIdentifier(t, Root(host))
		}
	})
}

func TestTheWordsOfAKey(t *testing.T) {
	if got := Words(make([]byte, 32)); got != "grid duck problem valid cloth" {
		t.Errorf("got %q", got)
	}
}
