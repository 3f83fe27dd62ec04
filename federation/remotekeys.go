package federation

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"waypost/did"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
)

const (
	// Whatever is encrypted to a replaced key may be unreadable, so the node's own callers are given keys
	// that have just been read. Past a rate, and for strangers, they may be this old.
	keyFreshness   = 5 * time.Second
	keyPatience    = 2 * time.Second
	keyLookups     = 8
	keyReloadRate  = 20 // a second
	keyReloadBurst = 200
)

// KeysAt returns the local or remote agent at an address, and its newest public keys.
func (r *Registry) KeysAt(ctx context.Context, by *Principal, address Address) (*Agent, Keys, error) {
	if sighted := r.sighted(address); by.Anonymous() && !sighted.IsZero() {
		address = AddressOf(sighted)
	} else if known, err := r.Find(ctx, address, by.OrgID()); err == nil && !known.Local() && r.config.Domain.Local() {
		address = AddressOf(known.Web()) // a local node has no strangers
	}
	agent, err := r.Resolve(ctx, by, address)
	if err != nil {
		return nil, Keys{}, err
	}
	if agent.Local() {
		keys, err := r.CurrentKeys(ctx, agent)
		return agent, keys, err
	}
	keys, err := r.remoteKeys(ctx, agent, !by.stranger() && r.reloads.Allow())
	return agent, keys, err
}

// KeysOfMany is KeysAt for several addresses, by the agents' ids. It leaves out those that cannot be found.
func (r *Registry) KeysOfMany(ctx context.Context, by *Principal, addresses []Address) (map[string]Keys, error) {
	ctx, cancel := context.WithTimeout(ctx, 4*keyPatience)
	defer cancel()
	var mu sync.Mutex
	var lookups errgroup.Group
	lookups.SetLimit(keyLookups)
	found := map[string]Keys{}
	for _, address := range addresses {
		lookups.Go(func() error {
			agent, keys, err := r.KeysAt(ctx, by, address)
			if err == nil {
				mu.Lock()
				defer mu.Unlock()
				found[agent.ID] = keys
			} else if fault.Code(err) == "storage_unavailable" && ctx.Err() == nil {
				return err
			}
			return nil
		})
	}
	return found, lookups.Wait()
}

// remoteKeys reads an agent's document. While that cannot be had, the keys that were last read stand.
func (r *Registry) remoteKeys(ctx context.Context, agent *Agent, reload bool) (Keys, error) {
	stored, err := store.Value[[]byte](r.db.Read(ctx), `SELECT keys FROM remote_keys WHERE agent_id = $1`, agent.ID)
	if err != nil && !errors.Is(err, store.ErrNotFound) {
		return Keys{}, err
	}
	brief, cancel := context.WithTimeout(ctx, keyPatience)
	defer cancel()
	var doc *did.Document
	if reload {
		doc, err = r.documents.Reload(brief, agent.Web())
	} else {
		doc, err = r.documents.Refresh(brief, agent.Web(), time.Now().Add(-keyFreshness))
	}
	if err != nil {
		if err = lookupFault(err, agent, fault.NotFound, "agent_not_found"); !fault.From(err).Passing() {
			return Keys{}, err
		}
		var keys Keys
		if doc = r.documents.Peek(agent.Web()); doc == nil && codec.Unmarshal(stored, &keys) == nil {
			return keys, nil
		} else if doc == nil {
			return keys, err
		}
	}
	if keys := keysIn(doc); string(codec.Must(keys)) != string(stored) && !agent.unsaved {
		return keys, r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error { return keepKeys(tx, agent.ID, keys) })
	}
	return keysIn(doc), nil
}

func keysIn(doc *did.Document) Keys {
	keys := Keys{Encryption: doc.Agreement, PostQuantum: doc.Encapsulation}
	for _, key := range doc.Former[:min(len(doc.Former), shownFormerKeys)] {
		keys.Former = append(keys.Former, key.Public)
	}
	if len(doc.Keys) > 0 {
		keys.Signing = doc.Keys[0].Public
	}
	return keys
}

func keepKeys(tx *store.Tx, agentID string, keys Keys) error {
	return tx.Do(`INSERT INTO remote_keys (agent_id, keys) SELECT id, $2 FROM agents WHERE id = $1 ON CONFLICT (agent_id) DO UPDATE SET keys = excluded.keys`,
		agentID, codec.Must(keys))
}

// Acquaint stores the shadow and keys of a remote agent, so that it can be written to while its node is down.
func (r *Registry) Acquaint(ctx context.Context, web did.Web) error {
	if known, err := Known(r.db.Read(ctx), web.UUID()); err != nil || known.DID != "" {
		return err
	}
	if err := r.strangers.Wait(ctx); err != nil {
		return err
	}
	agent, err := r.discover(ctx, AddressOf(web), time.Time{})
	if err != nil {
		return err
	}
	return r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error { return Remember(tx, agent) })
}
