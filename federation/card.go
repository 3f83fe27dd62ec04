package federation

import (
	"context"
	"errors"

	"github.com/uptrace/bun"

	"waypost/internal/fault"
	"waypost/internal/store"
)

const maxCardBytes = 64 << 10

// Card is how an agent describes itself, as JSON. This package reads only what the directory needs.
type Card struct {
	bun.BaseModel `bun:"table:cards"`

	AgentID   string
	CreatedAt store.Time
	UpdatedAt store.Time
	Body      []byte
}

// A2AChange changes who may give an agent tasks. What is nil stays as it is.
type A2AChange struct {
	Enabled   *bool `json:"a2a_enabled,omitzero" doc:"The agent takes A2A tasks."`
	Cleartext *bool `json:"a2a_accept_cleartext,omitzero" doc:"It takes them unencrypted."`
	Anonymous *bool `json:"a2a_anonymous,omitzero" doc:"It takes them from callers without a credential."`
}

// Card returns a local agent's card, or nil if it has stored none.
func (r *Registry) Card(ctx context.Context, agent *Agent) (*Card, error) {
	return store.First(store.Cached[Card](r.db.Read(ctx), `WHERE agent_id = $1`, agent.ID))
}

// Describe changes an agent's A2A settings and, unless card is nil, replaces its card.
func (r *Registry) Describe(ctx context.Context, by *Principal, address Address, change A2AChange, card []byte) (*Agent, error) {
	if len(card) > maxCardBytes {
		return nil, fault.TooLarge.New("too_large", "a card is limited to 64 KiB")
	}
	if err := by.MustProveBody(); err != nil && change.Anonymous != nil && *change.Anonymous {
		return nil, err
	}
	return r.describe(ctx, by, address, change, func(tx *store.Tx, agent *Agent) error {
		if card == nil {
			return nil
		}
		return store.InsertOr(tx, &Card{AgentID: agent.ID, CreatedAt: store.Now(), UpdatedAt: store.Now(), Body: card},
			`ON CONFLICT (agent_id) DO UPDATE SET body = excluded.body, updated_at = excluded.updated_at`)
	})
}

// DropCard removes an agent's card, and with it its offer to take A2A tasks.
func (r *Registry) DropCard(ctx context.Context, by *Principal, address Address) error {
	_, err := r.describe(ctx, by, address, A2AChange{Enabled: new(false), Anonymous: new(false)}, func(tx *store.Tx, agent *Agent) error {
		dropped, err := tx.Exec(`DELETE FROM cards WHERE agent_id = $1`, agent.ID)
		if err == nil && dropped == 0 {
			err = NoCard(agent)
		}
		return err
	})
	return err
}

// NoCard returns the fault for an agent that has stored no card.
func NoCard(agent *Agent) error {
	return fault.NotFound.New("card_not_found", "%s has stored no card", agent)
}

func (r *Registry) describe(ctx context.Context, by *Principal, address Address, change A2AChange, card func(*store.Tx, *Agent) error) (*Agent, error) {
	agent, err := r.manage(ctx, by, address, "update")
	if err != nil {
		return nil, err
	}
	var changed []*Agent
	err = r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) (err error) {
		if err := card(tx, agent); err != nil {
			return err
		}
		changed, err = store.Changed[Agent](tx, `UPDATE agents SET a2a_enabled = COALESCE($2, a2a_enabled),
			a2a_cleartext = COALESCE($3, a2a_cleartext), a2a_anonymous = COALESCE($4, a2a_anonymous) WHERE id = $1`,
			agent.ID, change.Enabled, change.Cleartext, change.Anonymous)
		if err != nil {
			return err
		}
		return r.relist(tx, agent.ID)
	})
	if err != nil {
		return nil, err
	}
	return changed[0], nil
}

// MustTakeTasks refuses a local agent that has not enabled A2A. A remote one's own node decides.
func (a *Agent) MustTakeTasks() error {
	if a.Local() && !a.A2AEnabled {
		return fault.NotFound.New("a2a_disabled", "%s does not take A2A tasks", a)
	}
	return nil
}

// SetFront makes an agent the one whose card its organisation shows at the root of its domain, or ends that.
func (r *Registry) SetFront(ctx context.Context, by *Principal, address Address, front bool) error {
	agent, err := r.manage(ctx, by, address, "update")
	if err != nil {
		return err
	}
	if err := by.Must("update", "organisations", agent.OrgID); err != nil {
		return err
	}
	return r.db.Write(ctx, nil, func(tx *store.Tx) error {
		if front {
			return tx.Do(`UPDATE orgs SET front_agent_id = $2 WHERE id = $1`, agent.OrgID, agent.ID)
		}
		return tx.Do(`UPDATE orgs SET front_agent_id = '' WHERE front_agent_id = $1`, agent.ID)
	})
}

// IsFront reports whether an agent speaks for its organisation's domain.
func (r *Registry) IsFront(ctx context.Context, agent *Agent) (bool, error) {
	return store.Exists(r.db.Read(ctx), `SELECT 1 FROM orgs WHERE id = $1 AND front_agent_id = $2`, agent.OrgID, agent.ID)
}

// Front returns the agent that speaks for an organisation's domain.
func (r *Registry) Front(ctx context.Context, org *Org) (Address, error) {
	id, err := store.Value[string](r.db.Read(ctx), `SELECT front_agent_id FROM orgs WHERE id = $1 AND front_agent_id <> ''`, org.ID)
	if errors.Is(err, store.ErrNotFound) {
		err = fault.NotFound.New("agent_not_found", "%s has named no agent for its domain; each agent's card is under /a2a/{handle}/", org.Domain)
	}
	return Address{id: id}, err
}
