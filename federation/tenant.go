package federation

import (
	"context"

	"waypost/internal/store"
)

// Tenant returns an organisation that the caller administers, or that its issued key counts in.
func (r *Registry) Tenant(ctx context.Context, by *Principal, name string) (*Org, error) {
	org, err := r.OwnOrg(ctx, by, name)
	if key := by.issued; org != nil && key != nil && key.Target == "" && key.reaches(org) {
		err = r.spend(ctx, by)
	}
	return org, err
}

// TenantAgents returns those of an organisation's agents that are not revoked, oldest first.
func (r *Registry) TenantAgents(ctx context.Context, org *Org) ([]*Agent, error) {
	return store.All[Agent](r.db.Read(ctx), `WHERE org_id = $1 AND revoked_at = 0 ORDER BY created_at, id`, org.ID)
}

// founds reports whether the caller has an issued key that may add organisations. One of another organisation could escape its quotas that way.
func (r *Registry) founds(by *Principal) bool {
	key := by.issued
	return key != nil && key.OrgID == r.home.ID && key.Target == "" && !key.SingleUse
}

// Census counts agents.
type Census struct {
	OrgID          string // whose they are; empty if they are the whole node's
	Agents, Online int64
}

// Census counts the node's agents for its administrator, and for any other of its callers their own organisation's.
func (r *Registry) Census(ctx context.Context, by *Principal) (c Census, err error) {
	orgID := by.OrgID()
	switch {
	case by.stranger():
		return c, by.MustBeAdmin()
	case by.admin:
		orgID = ""
	case by.issued != nil && by.issued.Target != "":
		_, err = r.ActAs(ctx, by, Address{})
	default:
		err = r.spend(ctx, by)
	}
	if err != nil {
		return c, err
	}
	rows, err := store.Values[struct{ Agents, Online int64 }](r.db.Read(ctx), `SELECT COUNT(*) AS agents,
		COUNT(*) FILTER (WHERE COALESCE(beat_at, created_at) > $2) AS online FROM agents LEFT JOIN heartbeats ON agent_id = id
		WHERE org_id IN (SELECT id FROM orgs WHERE $1 IN ('', id)) AND revoked_at = 0`, orgID, store.Now().Add(-PresenceTimeout))
	if err != nil {
		return c, err
	}
	return Census{OrgID: orgID, Agents: rows[0].Agents, Online: rows[0].Online}, nil
}
