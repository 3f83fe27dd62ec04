package federation

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"

	"github.com/google/uuid"

	"waypost/internal/codec"
	"waypost/internal/store"
)

func hexOf(data []byte) string {
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// HexID returns a UUID as 64 hex digits: its own 32, and the first 32 of their bytes' SHA-256.
// So it leads back to the UUID on any node. Other text is returned as it is.
func HexID(id string) string {
	parsed, err := uuid.Parse(id)
	if err != nil {
		return id
	}
	return hex.EncodeToString(parsed[:]) + hexOf(parsed[:])[:32]
}

// ParseHex returns text in lower case if it is 64 hex digits, and also the UUID that it is the HexID of, if any.
func ParseHex(text string) (digits, id string) {
	digits = codec.Fold(text)
	data, err := hex.DecodeString(digits)
	if err != nil || len(data) != sha256.Size {
		return "", ""
	}
	if id = uuid.UUID(data[:16]).String(); HexID(id) != digits {
		return digits, ""
	}
	return digits, id
}

// HexName returns the 64 hex digits that stand for a domain: an organisation's, or a node's.
func HexName(domain string) string { return hexOf([]byte(domain)) }

// MachineID returns 64 hex digits for the key that an agent signs with, as far as this node knows it.
// One without a key is spoken for by its node, which is then its machine.
func (r *Registry) MachineID(ctx context.Context, agent *Agent) (string, error) {
	return r.machineID(r.db.Read(ctx), agent)
}

func (r *Registry) machineID(db store.Reader, agent *Agent) (string, error) {
	keys, node := agent.keys, agent.Node
	if agent.Local() {
		live, err := liveKeys(db, agent.DID, signing)
		if node, keys = r.NodeDID().String(), new(Keys); err != nil {
			return "", err
		} else if len(live) > 0 {
			keys.Signing = live[0].Material
		}
	} else if keys == nil {
		stored, err := store.Value[[]byte](db, `SELECT keys FROM remote_keys WHERE agent_id = $1`, agent.ID)
		if keys = new(Keys); err != nil && !errors.Is(err, store.ErrNotFound) {
			return "", err
		}
		_ = codec.Unmarshal(stored, keys) // it may have published none
	}
	if keys.Signing == nil {
		return hexOf([]byte(node)), nil
	}
	return hexOf(keys.Signing), nil
}
