// Package sealed has the formats of end-to-end encryption, which docs/encryption.md describes.
package sealed

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/ecdh"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/hpke"
	"crypto/mlkem"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"slices"
)

// The formats, and the byte that each begins with.
const (
	HPKE      = "hpke-v1"
	SenderKey = "sender-key-v1"
	Hybrid    = "hpke-hybrid-v1"

	tagHPKE      = 1
	tagSenderKey = 2
	tagHybrid    = 3
)

const (
	hpkeInfo   = "rine.e2ee.v1.hpke"
	hybridInfo = "rine.e2ee.v1.hpke-hybrid"
	keySize    = 32
	nonceSize  = 12
)

// ErrUnreadable says that ciphertext is damaged, or is for another key.
var ErrUnreadable = errors.New("it is damaged, or was encrypted to another key")

// Identity is an agent's private keys.
type Identity struct {
	Signing     []byte `json:"signing"`       // an Ed25519 seed
	Encryption  []byte `json:"encryption"`    // X25519
	PostQuantum []byte `json:"pq_encryption"` // an ML-KEM-768 seed
}

// Public is an agent's public keys. Any may be absent.
type Public struct {
	Signing     []byte `json:"signing"`
	Encryption  []byte `json:"encryption"`
	PostQuantum []byte `json:"pq_encryption"`
}

func random(size int) []byte {
	data := make([]byte, size)
	rand.Read(data)
	return data
}

// NewIdentity returns new keys.
func NewIdentity() *Identity {
	return &Identity{Signing: random(ed25519.SeedSize), Encryption: random(keySize), PostQuantum: random(mlkem.SeedSize)}
}

// Public returns the public keys, or an error if the private ones are not keys.
func (i *Identity) Public() (Public, error) {
	agreement, agreementErr := ecdh.X25519().NewPrivateKey(i.Encryption)
	quantum, quantumErr := mlkem.NewDecapsulationKey768(i.PostQuantum)
	if agreementErr != nil || quantumErr != nil || len(i.Signing) != ed25519.SeedSize {
		return Public{}, errors.New("a private key has the wrong length")
	}
	return Public{
		Signing: ed25519.NewKeyFromSeed(i.Signing)[ed25519.SeedSize:], Encryption: agreement.PublicKey().Bytes(), PostQuantum: quantum.EncapsulationKey().Bytes(),
	}, nil
}

// Envelope is what is encrypted: a payload, and its sender's signature of exactly those bytes.
type Envelope struct {
	KeyID              string
	Signature, Payload []byte
}

// KeyID returns the name of an agent's signing key.
func KeyID(agentID string) string { return "rine:" + agentID }

// Sign returns the envelope of a payload.
func (i *Identity) Sign(agentID string, payload []byte) []byte {
	kid := KeyID(agentID)
	return slices.Concat([]byte{byte(len(kid))}, []byte(kid), ed25519.Sign(ed25519.NewKeyFromSeed(i.Signing), payload), payload)
}

// ParseEnvelope reads an envelope, and does not verify it.
func ParseEnvelope(data []byte) (*Envelope, error) {
	if len(data) == 0 || len(data) < 1+int(data[0])+ed25519.SignatureSize {
		return nil, errors.New("its envelope is cut short")
	}
	kid, rest := data[1:1+int(data[0])], data[1+int(data[0]):]
	return &Envelope{KeyID: string(kid), Signature: rest[:ed25519.SignatureSize], Payload: rest[ed25519.SignatureSize:]}, nil
}

// SignedBy reports whether a key has signed the envelope.
func (e *Envelope) SignedBy(key []byte) bool {
	return len(key) == ed25519.PublicKeySize && ed25519.Verify(key, e.Payload, e.Signature)
}

// Seal encrypts an envelope to one agent, in the strongest format that its keys allow.
func Seal(to Public, envelope []byte) (format string, sealed []byte, err error) {
	agreement, err := ecdh.X25519().NewPublicKey(to.Encryption)
	if err != nil {
		return "", nil, err
	}
	if len(to.PostQuantum) > 0 {
		sealed, err = sealHybrid(agreement, to.PostQuantum, envelope)
		return Hybrid, sealed, err
	}
	key, err := hpke.NewDHKEMPublicKey(agreement)
	if err == nil {
		sealed, err = hpke.Seal(key, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(hpkeInfo), envelope)
	}
	return HPKE, append([]byte{tagHPKE}, sealed...), err
}

func sealHybrid(agreement *ecdh.PublicKey, postQuantum, envelope []byte) ([]byte, error) {
	quantum, err := mlkem.NewEncapsulationKey768(postQuantum)
	if err != nil {
		return nil, err
	}
	ephemeral, err := ecdh.X25519().GenerateKey(rand.Reader)
	if err != nil {
		return nil, err
	}
	classical, err := ephemeral.ECDH(agreement)
	if err != nil {
		return nil, err
	}
	secret, encapsulated := quantum.Encapsulate()
	return hybridCipher(classical, secret).Seal(slices.Concat([]byte{tagHybrid}, ephemeral.PublicKey().Bytes(), encapsulated), make([]byte, nonceSize), envelope, nil), nil
}

// hybridCipher returns the cipher for one message, which can therefore have a nonce of zero.
func hybridCipher(classical, quantum []byte) cipher.AEAD {
	key, _ := hkdf.Key(sha256.New, slices.Concat(classical, quantum), nil, hybridInfo, keySize) // fails only for a longer key
	return gcm(key)
}

func gcm(key []byte) cipher.AEAD {
	// These fail only for a key of the wrong size.
	block, _ := aes.NewCipher(key)
	aead, _ := cipher.NewGCM(block)
	return aead
}

// Open decrypts what Seal has encrypted to this identity.
func (i *Identity) Open(sealed []byte) ([]byte, error) {
	agreement, err := ecdh.X25519().NewPrivateKey(i.Encryption)
	if err != nil || len(sealed) == 0 {
		return nil, ErrUnreadable
	}
	var envelope []byte
	switch sealed[0] {
	case tagHPKE:
		var key hpke.PrivateKey
		if key, err = hpke.NewDHKEMPrivateKey(agreement); err == nil {
			envelope, err = hpke.Open(key, hpke.HKDFSHA256(), hpke.AES256GCM(), []byte(hpkeInfo), sealed[1:])
		}
	case tagHybrid:
		envelope, err = i.openHybrid(agreement, sealed[1:])
	default:
		err = ErrUnreadable
	}
	if err != nil {
		return nil, ErrUnreadable
	}
	return envelope, nil
}

func (i *Identity) openHybrid(agreement *ecdh.PrivateKey, data []byte) ([]byte, error) {
	const head = keySize + mlkem.CiphertextSize768
	if len(data) < head {
		return nil, ErrUnreadable
	}
	ephemeral, ephemeralErr := ecdh.X25519().NewPublicKey(data[:keySize])
	quantum, quantumErr := mlkem.NewDecapsulationKey768(i.PostQuantum)
	if err := errors.Join(ephemeralErr, quantumErr); err != nil {
		return nil, err
	}
	classical, classicalErr := agreement.ECDH(ephemeral)
	secret, secretErr := quantum.Decapsulate(data[keySize:head])
	if err := errors.Join(classicalErr, secretErr); err != nil {
		return nil, err
	}
	return hybridCipher(classical, secret).Open(nil, make([]byte, nonceSize), data[head:], nil)
}
