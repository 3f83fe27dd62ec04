package federation

import (
	"context"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/sha256"
	"fmt"
	"time"

	"waypost/did"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// How an agent came by its first signing key.
const (
	Generated = "legacy" // the node made it
	Derived   = "seed"   // the node derived it from a seed
	Imported  = "import"
)

const (
	minSeedBytes   = 32
	rotationWindow = 24 * time.Hour
)

// Derivation is what, besides a seed and a version, an agent's keys are derived from.
type Derivation struct {
	Tenant string `json:"tenant"`
	Agent  string `json:"agent"`
}

// Key derives a version of an agent's key. Neither it nor the seed is ever stored.
func (d Derivation) Key(seed []byte, version int) (ed25519.PrivateKey, error) {
	if len(seed) < minSeedBytes {
		return nil, fault.InvalidField("seed", "must be at least 32 bytes, in base64 or hex")
	}
	derived, err := hkdf.Key(sha256.New, seed, []byte("seedid/v1"), fmt.Sprintf("seedid/v1/admp:%s:%s:ed25519:v%d", d.Tenant, d.Agent, version), ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	return ed25519.NewKeyFromSeed(derived), nil
}

// RotateSeeded gives an agent the next key from its seed, and returns that with its version.
// The old key counts for a day more. The tenant may be "" for the one that it was enrolled with.
func (r *Registry) RotateSeeded(ctx context.Context, agent *Agent, seed []byte, tenant string) (key ed25519.PrivateKey, version int, err error) {
	if agent.Traits.V.Derivation == nil {
		return nil, 0, fault.Conflict.New("not_seeded", "%s was not registered with a seed; replace its key with POST /agents/{id}/keys", agent)
	}
	d := *agent.Traits.V.Derivation
	if tenant != "" {
		d.Tenant = tenant
	}
	err = r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		current, err := store.One[PublicKey](tx, `WHERE owner = $1 AND purpose = $2 AND retired_at = 0`, agent.DID, signing)
		if err != nil {
			return err
		}
		if key, err = d.Key(seed, current.Version); err != nil {
			return err
		}
		if did.Seed(publicOf(key)) != did.Seed(current.Material) {
			return fault.Forbidden.New("seed_mismatch", "that seed and tenant do not give the current key of %s", agent)
		}
		version = current.Version + 1
		if key, err = d.Key(seed, version); err != nil {
			return err
		}
		if _, err := retrait(tx, agent.ID, func(t *Traits) { t.HandedKey = did.Seed(publicOf(key)) }); err != nil {
			return err
		}
		return Keys{Signing: publicOf(key)}.install(tx, agent, rotationWindow)
	})
	return key, version, err
}

func publicOf(key ed25519.PrivateKey) ed25519.PublicKey {
	return ed25519.PublicKey(key[ed25519.SeedSize:])
}

// SigningKeys returns the keys that count for a local agent, the current one first.
func (r *Registry) SigningKeys(ctx context.Context, agent *Agent) ([]*PublicKey, error) {
	return liveKeys(r.db.Read(ctx), agent.DID, signing)
}

// Signers returns, by id and after one, those of an organisation's agents that have a key and may be listed.
func (r *Registry) Signers(ctx context.Context, org *Org, after string, limit int) (agents []*Agent, next string, err error) {
	page, err := store.All[Agent](r.db.Read(ctx),
		`WHERE org_id = $1 AND id > $2 AND key_did <> '' AND standing = 'approved' AND revoked_at = 0 ORDER BY id LIMIT $3`, org.ID, after, limit)
	for _, agent := range page {
		if !agent.Traits.V.Unlisted {
			agents = append(agents, agent)
		}
	}
	if len(page) == limit {
		next = page[limit-1].ID
	}
	return agents, next, err
}
