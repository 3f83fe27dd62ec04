package federation

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	"waypost/did"
	"waypost/internal/fault"
)

func TestEveryWayOfNamingAnAgent(t *testing.T) {
	web, _ := did.ParseWeb("did:web:beta.example%3A8443:agents:bob")
	bob := &Agent{ID: web.UUID(), Handle: "bob@beta.example:8443", Name: "bob", Alias: "Bob_2"}
	for _, text := range []string{
		"bob", " BOB\r\n", "agent://bob", "AGENT://bob_2", "Bob@Beta.Example.:8443", "@bob@beta.example:8443", "acct:bob@beta.example:8443",
		"agent://bob@beta.example:8443", web.String(), "did:web:BETA.example%3a8443:agents:bob", "did-web:beta.example:8443/agents/bob",
		bob.ID, strings.ToUpper(bob.ID),
	} {
		if address, err := ParseAddress(text); err != nil || !address.Denotes(bob) {
			t.Errorf("%q gave %v, %v", text, address, err)
		}
	}
	for _, text := range []string{"bobby", "bob@beta.example", "bob@alpha.example:8443", "did:web:beta.example:8443:agents:bob"} {
		if address, err := ParseAddress(text); err != nil || address.Denotes(bob) {
			t.Errorf("%q gave %v, %v", text, address, err)
		}
	}
	for _, text := range []string{
		"", " ", "@", "bob@", "@beta.example", "bob@beta@example", "b ob", "bob/x", "bob@beta.example/x", "bob@10.0.0.1", "bób",
		"did:web:", "did:key:z6Mk", "bob\x00", strings.Repeat("x", 256), strings.Repeat("x", 201) + "@beta.example",
	} {
		if address, err := ParseAddress(text); !fault.Is(err, fault.Invalid) {
			t.Errorf("%.40q gave %v, %v", text, address, err)
		}
	}
}

func TestNamesAndAliases(t *testing.T) {
	for spec, want := range map[[2]string]string{
		{" Bob-2 ", ""}: "bob-2", {"-bob", ""}: "invalid_name", {"bob_2", ""}: "invalid_name", {"", ""}: "invalid_name",
		{"Keys", ""}: "reserved_name", {did.Web{}.UUID(), ""}: "reserved_name",
		{"", "agent://Bob"}: "bob", {"", "register"}: "reserved_name", {"", "did:x"}: "invalid_name", {"", "agent:x"}: "invalid_name",
		{"", "bob@a.test"}: "invalid_name", {"", ".."}: "invalid_name", {"", did.Web{}.UUID()}: "invalid_name",
	} {
		name, _, err := (&NewAgent{Name: spec[0], Alias: spec[1]}).names()
		if name+fault.Code(err) != want {
			t.Errorf("%q gave %q, %v", spec, name, err)
		}
	}
}

func TestEveryAliasGetsAValidNameOfItsOwn(t *testing.T) {
	aliases, owners := rapid.StringMatching(`[aB1_-][aB1._:-]{0,3}(x{250})?`), map[string]string{}
	for seed := range 1000 {
		alias := aliases.Example(seed)
		name, _, err := (&NewAgent{Alias: alias}).names()
		if _, nameErr := ParseName(name); err != nil || nameErr != nil || (owners[name] != "" && owners[name] != alias) {
			t.Fatalf("%q gave %q, as %q did: %v, %v", alias, name, owners[name], err, nameErr)
		}
		owners[name] = alias
	}
}

func FuzzParseAddress(f *testing.F) {
	for _, seed := range []string{"agent://bob", "acct:Bob@b.test:1", "did-web:a.test/x", did.Web{}.UUID(), "DID:x", "acct:acct:x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		address, err := ParseAddress(text)
		if err != nil {
			return
		}
		if again, err := ParseAddress(address.String()); err != nil || again != address || address.IsZero() {
			t.Errorf("%q is %q, which is %q, %v", text, address, again, err)
		}
	})
}
