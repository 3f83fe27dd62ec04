package checks

import (
	"crypto/mlkem"
	"slices"
	"strings"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func encryptionChecks() []Check {
	return []Check{
		onEach("ID-10", "publishes an agent's encryption keys under keyAgreement", publishesEncryptionKeys),
		onEach("ID-10", "reads a remote agent's encryption keys and first signing key", readsEncryptionKeys),
	}
}

// keysWith returns a signing key together with a new one for encryption. Any 32 bytes are an X25519 key.
func keysWith(signing []byte) driver.Keys {
	return driver.Keys{Signing: protocol.NewJWK("Ed25519", signing), Encryption: protocol.NewJWK("X25519", protocol.NewKey("").Public())}
}

func (s *scene) postQuantumKey() protocol.JWK {
	key, err := mlkem.GenerateKey768()
	s.Must(err)
	return protocol.NewMLKEM(key.EncapsulationKey().Bytes())
}

func publishesEncryptionKeys(s *scene) {
	keys := keysWith(protocol.NewKey("").Public())
	s.bob.SetKeys(keys)
	trial.Equal(s.T, "keyAgreement", s.document(s.bob.DID).EncryptionKeys(), []protocol.JWK{keys.Encryption})

	s.Step("with an ML-KEM key")
	keys.PostQuantum = s.postQuantumKey()
	s.bob.SetKeys(keys)
	got := s.document(s.bob.DID).EncryptionKeys()
	slices.SortFunc(got, func(a, b protocol.JWK) int { return strings.Compare(a.Type, b.Type) })
	trial.Equal(s.T, "keyAgreement", got, []protocol.JWK{keys.PostQuantum, keys.Encryption})
}

func readsEncryptionKeys(s *scene) {
	want := keysWith(s.alice.Key.Public())
	want.PostQuantum = s.postQuantumKey()
	method := func(id string, key protocol.JWK) protocol.Method {
		return protocol.Method{ID: id, Type: "JsonWebKey2020", Controller: s.alice.DID, JWK: key}
	}
	second := protocol.NewKey(s.alice.DID + "#a-second")
	s.alice.Document.Methods = []protocol.Method{
		method("#unlisted", keysWith(nil).Encryption), s.alice.Key.Method(), second.Method(), method("#x", want.Encryption),
	}
	s.alice.Document.Authentication = []any{s.alice.Key.ID, second.ID}
	s.alice.Document.KeyAgreement = []any{method("#pq", want.PostQuantum), "#x"}
	s.alice.Publish()
	trial.Equal(s.T, "what the node has as the agent's keys", s.bob.KeysOf(s.alice.DID), want)
}
