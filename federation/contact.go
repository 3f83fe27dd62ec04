package federation

import (
	"context"
	"strings"

	"github.com/uptrace/bun"

	"waypost/internal/fault"
	"waypost/internal/store"
)

const (
	trusted     = "trusted"
	maxContacts = 10_000
)

// Contact is what a local agent thinks of another agent.
type Contact struct {
	bun.BaseModel `bun:"table:contacts"`

	AgentID   string
	ContactID string
	Name      string // as the agent has named it
	Level     string
	AddedAt   store.Time
}

// Trusted returns those that a local agent trusts, the earliest first.
func (r *Registry) Trusted(ctx context.Context, agent *Agent) ([]*Contact, error) {
	return store.All[Contact](r.db.Read(ctx), `WHERE agent_id = $1 AND level = $2 ORDER BY added_at, contact_id`, agent.ID, trusted)
}

// TrustOnly has a local agent trust another, on any node. From then on only those that it trusts can begin a conversation with it.
func (r *Registry) TrustOnly(ctx context.Context, by *Principal, agent *Agent, name string) error {
	address, err := ParseAddress(name)
	if err != nil {
		return err
	}
	other, err := r.Find(ctx, address, agent.OrgID)
	if fault.Is(err, fault.NotFound) {
		other, err = r.Resolve(ctx, by, address)
	}
	if fault.Is(err, fault.NotFound) {
		return fault.InvalidField("agent_id", "%v", err)
	} else if err != nil {
		return err
	}
	return r.db.Write(ctx, store.Locks{agent.ID, other.ID}, func(tx *store.Tx) error {
		if err := Remember(tx, other); err != nil {
			return err
		}
		if full, err := store.Exists(tx, `SELECT 1 FROM contacts WHERE agent_id = $1 LIMIT 1 OFFSET $2`, agent.ID, maxContacts-1); err != nil {
			return err
		} else if full {
			return fault.Forbidden.New("quota_exceeded", "an agent is limited to %d contacts", maxContacts)
		}
		contact := &Contact{AgentID: agent.ID, ContactID: other.ID, Name: strings.TrimSpace(name), Level: trusted, AddedAt: store.Now()}
		if err := store.InsertOr(tx, contact, `ON CONFLICT (agent_id, contact_id) DO UPDATE SET level = excluded.level`); err != nil {
			return err
		}
		return tx.Do(`UPDATE agents SET trusted_only = TRUE WHERE id = $1`, agent.ID)
	})
}

// Distrust undoes TrustOnly for one contact, if it is one. With the last gone, anyone may write again.
func (r *Registry) Distrust(ctx context.Context, agent *Agent, address Address) error {
	var id string
	if other, err := r.Find(ctx, address, agent.OrgID); err == nil {
		id = other.ID
	} else if !fault.Is(err, fault.NotFound) {
		return err
	}
	return r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		// It may be listed, with or without agent://, under the did:seed of a key that it no longer has.
		if err := tx.Do(`DELETE FROM contacts WHERE agent_id = $1 AND (contact_id = $2 OR $4 IN (name, substr(name, 9))) AND level = $3`,
			agent.ID, id, trusted, address.String()); err != nil {
			return err
		}
		return tx.Do(`UPDATE agents SET trusted_only = FALSE WHERE id = $1 AND NOT EXISTS (SELECT 1 FROM contacts WHERE agent_id = $1 AND level = $2)`, agent.ID, trusted)
	})
}

// Welcomes says why an agent takes no new conversation from another, if it does not.
func (a *Agent) Welcomes(db store.Reader, other *Agent) (refusal, err error) {
	if !a.TrustedOnly {
		return nil, nil
	}
	// An erasure may have emptied the list.
	if welcome, err := store.Value[bool](db, `SELECT EXISTS (SELECT 1 FROM contacts WHERE agent_id = $1 AND contact_id = $2 AND level = $3)
		OR NOT EXISTS (SELECT 1 FROM contacts WHERE agent_id = $1 AND level = $3)`, a.ID, other.ID, trusted); welcome || err != nil {
		return nil, err
	}
	return fault.Forbidden.New("sender_untrusted", "%s takes messages only from the agents on its trusted list", a), nil
}
