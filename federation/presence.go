package federation

import (
	"context"
	"encoding/json"
	"maps"
	"time"

	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// PresenceTimeout is how long after a heartbeat an agent counts as online.
const PresenceTimeout = 5 * time.Minute

// Beat notes that a local agent is there, and merges an object, which may be nil, into its metadata.
func (r *Registry) Beat(ctx context.Context, by *Principal, address Address, metadata json.RawMessage) (store.Time, error) {
	agent, err := r.Local(ctx, by, address)
	if err != nil {
		return 0, err
	}
	var added map[string]json.RawMessage
	if metadata != nil && codec.Unmarshal(metadata, &added) != nil {
		return 0, fault.InvalidField("metadata", "must be an object")
	}
	now := store.Now()
	return now, r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		if len(added) > 0 {
			if _, err := retrait(tx, agent.ID, func(t *Traits) {
				merged := map[string]json.RawMessage{}
				_ = codec.Unmarshal(t.Metadata, &merged) // it may have none yet
				maps.Copy(merged, added)
				t.Metadata = codec.Must(merged)
			}); err != nil {
				return err
			}
		}
		return beat(tx, agent.ID, now)
	})
}

func beat(tx *store.Tx, agentID string, at store.Time) error {
	return tx.Do(`INSERT INTO heartbeats (agent_id, beat_at) SELECT id, $2 FROM agents WHERE id = $1 AND revoked_at = 0
		ON CONFLICT (agent_id) DO UPDATE SET beat_at = excluded.beat_at`, agentID, at)
}

// Attend is Beat for an agent that keeps a stream open.
func (r *Registry) Attend(ctx context.Context, agentID string) error {
	return r.db.Write(ctx, store.Locks{agentID}, func(tx *store.Tx) error { return beat(tx, agentID, store.Now()) })
}

// LastBeat returns a local agent's latest heartbeat. Its enrolment counts as the first.
func (r *Registry) LastBeat(ctx context.Context, agent *Agent) (store.Time, error) {
	at, err := store.Value[store.Time](r.db.Read(ctx), `SELECT COALESCE(MAX(beat_at), 0) FROM heartbeats WHERE agent_id = $1`, agent.ID)
	return max(at, agent.CreatedAt), err
}

// retrait changes what a local agent says about itself, and returns the agent as it then is.
func retrait(tx *store.Tx, agentID string, change func(*Traits)) (*Agent, error) {
	agent, err := Stored(tx, agentID)
	if err != nil {
		return nil, err
	}
	before := string(codec.Must(agent.Traits.V))
	if change(&agent.Traits.V); string(codec.Must(agent.Traits.V)) == before {
		return agent, nil // a write would empty the cache of agents
	}
	if err := agent.Traits.V.check(); err != nil {
		return nil, err
	}
	return agent, tx.Do(`UPDATE agents SET traits = $2 WHERE id = $1`, agentID, agent.Traits)
}
