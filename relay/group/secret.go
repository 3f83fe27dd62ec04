package group

import (
	"cmp"
	"context"
	"crypto/cipher"
	"crypto/rand"
	"fmt"

	"github.com/zeebo/blake3"
	"golang.org/x/crypto/chacha20poly1305"

	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/relay/internal/home"
)

const (
	secrets    = "secrets" // the section of their records, which are named by epoch
	keptEpochs = 1000
	// NonceSize is that of a Sealed.
	NonceSize = chacha20poly1305.NonceSize
)

// ensureSecret gives the epoch a secret, in a step of its own: the node of a member that has just gone must not be sent it.
func ensureSecret(c *home.Change, s *Settings) error {
	name, oldest := fmt.Sprint(s.State.Epoch), s.State.Epoch-keptEpochs
	record, err := home.RecordOf(c.Tx, c.Thing.ID, secrets, name)
	if s.Scheme == Secret && record == nil {
		c.Then(func(c *home.Change) error {
			secret := make([]byte, chacha20poly1305.KeySize)
			rand.Read(secret)
			return cmp.Or(c.Put(&home.Record{Section: secrets, Name: name, Value: codec.Must(secret)}), c.Drop(&home.Record{Section: secrets, Name: fmt.Sprint(oldest)}))
		})
	}
	return err
}

// Sealed is something encrypted for a group.
type Sealed struct {
	Epoch             int64
	Nonce, Ciphertext []byte
}

// cipher returns that of an epoch, or for nil of the present one, if the caller was a member in it.
func (gs *Groups) cipher(ctx context.Context, c Caller, name string, epoch *int64) (cipher.AEAD, int64, error) {
	g, member, err := gs.seated(ctx, c, name)
	if err != nil {
		return nil, 0, err
	}
	if g.Scheme != Secret {
		return nil, 0, fault.Invalid.New("not_encrypted", "%s has no shared secret: its confidentiality is not %s", g.Handle, Secret)
	}
	db, number := gs.db.Read(ctx), *cmp.Or(epoch, &g.State.Epoch)
	record, recordErr := home.RecordOf(db, g.ID, secrets, fmt.Sprint(number))
	about, aboutErr := particularsOf(db, g.ID, member.ID)
	var secret []byte
	switch err := cmp.Or(recordErr, aboutErr); {
	case err != nil:
		return nil, 0, err
	case number < about.Epoch:
		return nil, 0, fault.Forbidden.New("before_joining", "the epoch %d ended before %s joined", number, member)
	case record == nil && number == g.State.Epoch:
		return nil, 0, fault.Unavailable.New("secret_pending", "the secret of the epoch %d is on its way from the group's home", number)
	case record == nil || codec.Unmarshal(record.Value, &secret) != nil:
		return nil, 0, fault.Conflict.New("epoch_unknown", "this node has no secret for the epoch %d; the group's is %d here", number, g.State.Epoch)
	}
	key := make([]byte, chacha20poly1305.KeySize)
	blake3.DeriveKey("waypost group message key", fmt.Appendf(secret, " %s %d", g.ID, number), key)
	aead, err := chacha20poly1305.New(key)
	return aead, number, err
}

// Encrypt seals something with the secret of a group's present epoch.
func (gs *Groups) Encrypt(ctx context.Context, c Caller, name string, plaintext []byte) (*Sealed, error) {
	aead, epoch, err := gs.cipher(ctx, c, name, nil)
	if err != nil {
		return nil, err
	}
	nonce := make([]byte, NonceSize)
	rand.Read(nonce)
	return &Sealed{epoch, nonce, aead.Seal(nil, nonce, plaintext, nil)}, nil
}

// Decrypt opens what any member has sealed, on any node.
func (gs *Groups) Decrypt(ctx context.Context, c Caller, name string, s Sealed) ([]byte, error) {
	aead, _, err := gs.cipher(ctx, c, name, &s.Epoch)
	if err != nil {
		return nil, err
	}
	if len(s.Nonce) != NonceSize {
		return nil, fault.Invalid.New("invalid_nonce", "a nonce is %d bytes", NonceSize)
	}
	plaintext, err := aead.Open(nil, s.Nonce, s.Ciphertext, nil)
	if err != nil {
		return nil, fault.Forbidden.New("decryption_failed", "decryption failed: it was changed, or is for another group or epoch")
	}
	return plaintext, nil
}
