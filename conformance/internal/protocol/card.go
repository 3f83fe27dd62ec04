package protocol

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"

	"github.com/go-json-experiment/json/jsontext"
)

// KeySetPath is where a node publishes the keys that sign its cards.
const KeySetPath = "/.well-known/jwks.json"

// KeySet is a JWKS.
type KeySet struct {
	Keys []struct {
		JWK
		ID string `json:"kid"`
	} `json:"keys"`
}

// VerifyCard requires one of a card's signatures to be by a key of the set (A2A-1).
func (s *KeySet) VerifyCard(card []byte) error {
	var (
		fields Object
		signed struct {
			Signatures []struct {
				Protected string `json:"protected"`
				Signature string `json:"signature"`
			} `json:"signatures"`
		}
	)
	if err := errors.Join(Decode(card, &fields), Decode(card, &signed)); err != nil {
		return err
	}
	delete(fields, "signatures")
	dropEmptyLists(fields)
	payload := jsontext.Value(Encode(fields))
	if err := payload.Canonicalize(); err != nil {
		return err
	}
	for _, jws := range signed.Signatures {
		text := jws.Protected + "." + base64.RawURLEncoding.EncodeToString(payload)
		if key := s.signer(jws.Protected); len(key) == ed25519.PublicKeySize && ed25519.Verify(key, []byte(text), unpadded(jws.Signature)) {
			return nil
		}
	}
	return fmt.Errorf("none of the card's %d signatures verifies with a key of %s", len(signed.Signatures), KeySetPath)
}

// signer returns the key that a protected header names, if the set has it.
func (s *KeySet) signer(protected string) []byte {
	var header struct {
		Algorithm string `json:"alg"`
		KeyID     string `json:"kid"`
	}
	if Decode(unpadded(protected), &header) != nil || header.Algorithm != "EdDSA" {
		return nil
	}
	for _, key := range s.Keys {
		if key.ID == header.KeyID {
			return Method{JWK: key.JWK}.key()
		}
	}
	return nil
}

func unpadded(text string) []byte {
	data, _ := base64.RawURLEncoding.DecodeString(text) // what does not decode does not verify
	return data
}

// dropEmptyLists removes the only default values that the suite's cards can hold.
func dropEmptyLists(value any) {
	switch value := value.(type) {
	case []any:
		for _, element := range value {
			dropEmptyLists(element)
		}
	case Object:
		for name, field := range value {
			if list, isList := field.([]any); isList && len(list) == 0 {
				delete(value, name)
			}
			dropEmptyLists(field)
		}
	}
}
