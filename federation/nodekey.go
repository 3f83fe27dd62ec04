package federation

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/subtle"
	"net/http"
	"strconv"
	"time"

	"github.com/uptrace/bun"

	"waypost/did"
	"waypost/federation/internal/signature"
	"waypost/internal/store"
)

const (
	// A replaced key counts this much longer, for what it has signed that is still under way or in a cache.
	retiredKeyGrace = 10 * time.Minute
	// It is then listed as a former key, for statements that another node is still passing on.
	formerKeyLifetime = 8 * 24 * time.Hour
)

// nodeKey is kept in the database, and read from there for each use, so that all replicas change together.
type nodeKey struct {
	bun.BaseModel `bun:"table:node_keys"`

	Version   int
	Seed      []byte
	CreatedAt store.Time
}

func (k *nodeKey) private() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(k.Seed) }

func (k *nodeKey) public() ed25519.PublicKey { return k.private().Public().(ed25519.PublicKey) }

func keyFragment(version int) string { return "key-" + strconv.Itoa(version) }

func (r *Registry) keyID(k *nodeKey) string {
	return r.NodeDID().String() + "#" + keyFragment(k.Version)
}

func addNodeKey(tx *store.Tx, version int) (*nodeKey, error) {
	key := &nodeKey{Version: version, Seed: make([]byte, ed25519.SeedSize), CreatedAt: store.Now()}
	rand.Read(key.Seed)
	return key, store.Insert(tx, key)
}

// keysWithin returns the node's key and those that it has replaced within some time, newest first.
func keysWithin(db store.Reader, age time.Duration) ([]*nodeKey, error) {
	keys, err := store.Cached[nodeKey](db, `ORDER BY version DESC LIMIT 8`)
	for i, key := range keys {
		if store.Now().Sub(key.CreatedAt) >= age {
			return keys[:i+1], nil
		}
	}
	return keys, err
}

func signingKey(db store.Reader) (*nodeKey, error) { return store.First(keysWithin(db, 0)) }

// nodeKeys returns the keys that count now, newest first.
func (r *Registry) nodeKeys(ctx context.Context) ([]*nodeKey, error) {
	return keysWithin(r.db.Read(ctx), retiredKeyGrace)
}

// Sign signs a new request to another node.
func (r *Registry) Sign(req *http.Request, body []byte) error {
	key, err := signingKey(r.db.Read(req.Context()))
	if err != nil {
		return err
	}
	// Deriving a key from its seed costs as much as signing with it.
	private := r.lastSigner.Load()
	if private == nil || subtle.ConstantTimeCompare(private.Seed(), key.Seed) == 0 {
		private = new(key.private())
		r.lastSigner.Store(private)
	}
	return signature.Sign(req, body, r.keyID(key), *private)
}

// RotateNodeKey has the node sign with a new key, and returns its id and public part.
// With revoke set, the old keys are withdrawn at once instead of after a while.
func (r *Registry) RotateNodeKey(ctx context.Context, by *Principal, revoke bool) (id, multibase string, err error) {
	if err := by.Must("update", "node", ""); err != nil {
		return "", "", err
	}
	err = r.db.Write(ctx, store.Locks{"node"}, func(tx *store.Tx) error {
		kept, err := keysWithin(tx, formerKeyLifetime)
		if err != nil {
			return err
		}
		key, err := addNodeKey(tx, kept[0].Version+1)
		if err != nil {
			return err
		}
		oldest := kept[len(kept)-1]
		if id, multibase = r.keyID(key), did.Multibase(key.public()); revoke {
			oldest = key
		}
		return cmp.Or(tx.Do(`DELETE FROM node_keys WHERE version < $1`, oldest.Version), by.Audit(tx, "", "node.key_replaced", id, ""))
	})
	return id, multibase, err
}

// AllowShutdown refuses a caller that may not stop the node, and notes one that may.
func (r *Registry) AllowShutdown(ctx context.Context, by *Principal) error {
	if err := by.Must("delete", "node", ""); err != nil {
		return err
	}
	return r.db.Write(ctx, nil, func(tx *store.Tx) error { return by.Audit(tx, "", "node.stopped", r.Domain().String(), "") })
}
