package sealed

import (
	"bytes"
	"testing"

	"pgregory.net/rapid"
)

func TestOnlyTheRecipientOpensWhatIsUnchanged(t *testing.T) {
	alice, bob := NewIdentity(), NewIdentity()
	hybrid, _ := bob.Public()
	signer, _ := alice.Public()
	for want, to := range map[string]Public{Hybrid: hybrid, HPKE: {Encryption: hybrid.Encryption}} {
		rapid.Check(t, func(t *rapid.T) {
			payload := rapid.SliceOf(rapid.Byte()).Draw(t, "payload")
			format, sealed, err := Seal(to, alice.Sign("id", payload))
			if format != want || err != nil {
				t.Fatalf("got %s, %v", format, err)
			}
			opened, _ := bob.Open(sealed)
			e, err := ParseEnvelope(opened)
			if err != nil || !bytes.Equal(e.Payload, payload) || e.KeyID != "rine:id" || !e.SignedBy(signer.Signing) || e.SignedBy(hybrid.Signing) {
				t.Fatalf("got %+v, %v", e, err)
			}
			if _, err := alice.Open(sealed); err == nil {
				t.Fatal("another key opened it")
			}
			sealed[rapid.IntRange(0, len(sealed)-1).Draw(t, "place")] ^= 1
			if _, err := bob.Open(sealed); err == nil {
				t.Fatal("it opened after a change")
			}
		})
	}
}

func TestAChainOpensFromItsStartOnOnly(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		chain := NewChain()
		given, _ := chain.From(rapid.Uint32Range(0, 50).Draw(t, "given"))
		sending, _ := chain.From(rapid.Uint32Range(0, 50).Draw(t, "sent"))
		opened, err := given.Open(sending.Seal([]byte("text")))
		if readable := given.Index <= sending.Index; readable != (err == nil && string(opened) == "text") {
			t.Fatalf("got %q, %v", opened, err)
		}
	})
	far := NewChain()
	far.Index = maxSkip + 1
	if _, err := (Chain{ID: far.ID, Key: far.Key}).From(far.Index); err == nil {
		t.Error("it skipped past the limit")
	}
}

func FuzzOpen(f *testing.F) {
	own, chain := NewIdentity(), NewChain()
	public, _ := own.Public()
	for _, to := range []Public{public, {Encryption: public.Encryption}} {
		_, sealed, _ := Seal(to, []byte("secret"))
		f.Add(sealed)
	}
	f.Add(chain.Seal([]byte("secret")))
	f.Add(own.Sign("id", nil))
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, open := range []func([]byte) ([]byte, error){own.Open, chain.Open} {
			if opened, err := open(data); err == nil && string(opened) != "secret" {
				t.Errorf("opened %q", opened)
			}
		}
		if e, err := ParseEnvelope(data); err == nil && 1+len(e.KeyID)+len(e.Signature)+len(e.Payload) != len(data) {
			t.Errorf("got %+v", e)
		}
	})
}
