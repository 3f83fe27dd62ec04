package federation

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"

	"waypost/internal/store"
)

// loadRoot reads the secret from which the node derives the keys that it holds for others. All replicas have the same.
func (r *Registry) loadRoot(tx *store.Tx) (err error) {
	fresh := make([]byte, sha256.Size)
	rand.Read(fresh)
	if err = tx.Do(`INSERT INTO secrets (name, value) VALUES ('root', $1) ON CONFLICT DO NOTHING`, fresh); err == nil {
		r.root, err = store.Value[[]byte](tx, `SELECT value FROM secrets WHERE name = 'root'`)
	}
	return err
}

// Derive returns this node's secret for a purpose.
func (r *Registry) Derive(purpose string) *[sha256.Size]byte {
	mac := hmac.New(sha256.New, r.root)
	mac.Write([]byte(purpose))
	return (*[sha256.Size]byte)(mac.Sum(nil))
}
