package federation

import (
	"bytes"
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"slices"
	"time"

	"github.com/uptrace/bun"

	"waypost/did"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// What a stored key is for.
const (
	signing     = "signing"
	encryption  = "encryption"
	postQuantum = "pq_encryption"
	witnessed   = "witnessed" // seen in use by a remote signer; kept as history, never trusted
)

const (
	keptRemoteKeys     = 10
	shownFormerKeys    = 4
	formerKeysShownFor = 30 * 24 * time.Hour
)

// Keys is an agent's public keys. Any may be absent.
type Keys struct {
	Signing     ed25519.PublicKey `json:"signing,omitzero"`
	Encryption  []byte            `json:"encryption,omitzero"`    // X25519
	PostQuantum []byte            `json:"pq_encryption,omitzero"` // ML-KEM-768, which goes with Encryption and is replaced with it
	// Former is the signing keys that it has replaced lately, so that what is still unread can be verified. No caller gives them.
	Former []ed25519.PublicKey `json:"former,omitzero"`
}

// PublicKey is one entry in a key history.
type PublicKey struct {
	bun.BaseModel `bun:"table:public_keys"`

	Owner     string // a DID
	Purpose   string
	Version   int
	Material  []byte
	CreatedAt store.Time
	RetiredAt store.Time // when it stops counting
}

func (k Keys) check() error {
	if k.Signing == nil {
		return nil
	}
	_, err := did.CheckKey(k.Signing)
	return err
}

// claim makes a signing key one agent's for good, since its did:seed must never name another.
func claim(tx *store.Tx, agent *Agent, key ed25519.PublicKey) error {
	taken, err := store.Exists(tx, `SELECT 1 FROM public_keys WHERE purpose = 'signing' AND material = $1 AND owner <> $2`, []byte(key), agent.DID)
	if !taken && err == nil {
		err = tx.Do(`UPDATE agents SET former_key_did = key_did, key_did = $2 WHERE id = $1 AND key_did <> $2`, agent.ID, did.Seed(key))
	}
	if taken || errors.Is(err, store.ErrDuplicate) {
		return fault.Conflict.New("key_in_use", "that signing key is, or was, another agent's")
	}
	return err
}

// install gives an agent keys. Those that they replace count for as long as grace.
func (k Keys) install(tx *store.Tx, agent *Agent, grace time.Duration) error {
	owner := agent.DID
	if k.Signing != nil {
		if err := claim(tx, agent, k.Signing); err != nil {
			return err
		}
	}
	for purpose, material := range map[string][]byte{signing: k.Signing, encryption: k.Encryption, postQuantum: k.PostQuantum} {
		if material == nil && (purpose != postQuantum || k.Encryption == nil) {
			continue
		}
		if err := tx.Do(`UPDATE public_keys SET retired_at = $3 WHERE owner = $1 AND purpose = $2 AND (retired_at = 0 OR retired_at > $3)`,
			owner, purpose, store.Now().Add(grace)); err != nil {
			return err
		}
		if material == nil {
			continue
		}
		if _, err := appendKey(tx, owner, purpose, material); err != nil {
			return err
		}
	}
	return nil
}

func appendKey(tx *store.Tx, owner, purpose string, material []byte) (version int, err error) {
	version, err = store.Value[int](tx, `SELECT COALESCE(MAX(version), 0) + 1 FROM public_keys WHERE owner = $1 AND purpose = $2`, owner, purpose)
	if err != nil {
		return 0, err
	}
	return version, store.Insert(tx, &PublicKey{Owner: owner, Purpose: purpose, Version: version, Material: material, CreatedAt: store.Now()})
}

// liveKeys returns the keys that count now, newest first.
func liveKeys(db store.Reader, owner, purpose string) ([]*PublicKey, error) {
	keys, err := store.Cached[PublicKey](db, `WHERE owner = $1 AND purpose = $2 ORDER BY retired_at = 0 DESC, version DESC LIMIT 16`, owner, purpose)
	return slices.DeleteFunc(keys, func(k *PublicKey) bool { return k.RetiredAt != 0 && k.RetiredAt <= store.Now() }), err
}

// CurrentKeys returns an agent's newest keys.
func (r *Registry) CurrentKeys(ctx context.Context, agent *Agent) (Keys, error) {
	if !agent.Local() {
		return r.remoteKeys(ctx, agent, false)
	}
	current, err := store.Cached[PublicKey](r.db.Read(ctx), `WHERE owner = $1 AND (retired_at = 0 OR purpose = 'signing') ORDER BY retired_at = 0 DESC, version DESC LIMIT 8`, agent.DID)
	var keys Keys
	for _, key := range current {
		if key.RetiredAt != 0 {
			if len(keys.Former) < shownFormerKeys && store.Now().Sub(key.RetiredAt) < formerKeysShownFor {
				keys.Former = append(keys.Former, key.Material)
			}
			continue
		}
		switch key.Purpose {
		case signing:
			keys.Signing = key.Material
		case encryption:
			keys.Encryption = key.Material
		case postQuantum:
			keys.PostQuantum = key.Material
		}
	}
	return keys, err
}

// RotateKeys replaces those of an agent's keys that are given. The old ones stop
// counting at once and stay in its history.
func (r *Registry) RotateKeys(ctx context.Context, by *Principal, address Address, keys Keys) (*Agent, error) {
	agent, err := r.manage(ctx, by, address, "impersonate")
	if err != nil {
		return nil, err
	}
	if err := by.MustProveBody(); err != nil {
		return nil, err
	}
	if err := keys.check(); err != nil {
		return nil, err
	}
	return agent, r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		return cmp.Or(keys.install(tx, agent, 0), by.Audit(tx, agent.OrgID, "agent.keys_replaced", agent.String(), ""))
	})
}

// signer is a remote DID and the key that it was just seen to use.
type signer struct {
	did string
	key ed25519.PublicKey
}

// witness follows a known signer's change of key. The change is trusted, as its
// document is; but it is also how a hijacked domain would look, so the operator is told.
func (r *Registry) witness(ctx context.Context, s *signer, history []*PublicKey) error {
	if len(history) == 0 || s.in(history) {
		return nil
	}
	return r.db.Write(ctx, store.Locks{s.did}, func(tx *store.Tx) error {
		history, err := liveKeys(tx, s.did, witnessed)
		if err != nil || s.in(history) {
			return err
		}
		version, err := appendKey(tx, s.did, witnessed, s.key)
		if err != nil {
			return err
		}
		tx.AfterCommit(func() {
			r.log.Warn("a remote signer changed its key; if its owner did not, block the domain", "did", s.did, "key", did.Multibase(s.key))
		})
		return tx.Do(`DELETE FROM public_keys WHERE owner = $1 AND purpose = $2 AND version <= $3`, s.did, witnessed, version-keptRemoteKeys)
	})
}

// missedChange returns when a signer's newest key was first seen if its document lacks that key, or else zero.
// A copy from before then is out of date: another replica has fetched a later one.
func missedChange(doc *did.Document, history []*PublicKey) time.Time {
	if len(history) == 0 || slices.ContainsFunc(doc.Keys, func(k did.Key) bool { return bytes.Equal(k.Public, history[0].Material) }) {
		return time.Time{}
	}
	return history[0].CreatedAt.Time()
}

// remember starts the history of a signer that has none.
func (s *signer) remember(tx *store.Tx) error {
	if known, err := store.Exists(tx, `SELECT 1 FROM public_keys WHERE owner = $1`, s.did); known || err != nil {
		return err
	}
	first := &PublicKey{Owner: s.did, Purpose: witnessed, Version: 1, Material: s.key, CreatedAt: store.Now()}
	return store.InsertOr(tx, first, `ON CONFLICT DO NOTHING`)
}

func (s *signer) in(history []*PublicKey) bool {
	return slices.ContainsFunc(history, func(k *PublicKey) bool { return bytes.Equal(k.Material, s.key) })
}

// KeyChanges returns the latest keys that remote nodes and agents have changed to, newest first.
func (r *Registry) KeyChanges(ctx context.Context, by *Principal) ([]*PublicKey, error) {
	if err := by.Must("get", "node", ""); err != nil {
		return nil, err
	}
	return store.All[PublicKey](r.db.Read(ctx), `WHERE purpose = $1 AND version > 1 ORDER BY created_at DESC LIMIT 1000`, witnessed)
}
