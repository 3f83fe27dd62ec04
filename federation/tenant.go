package federation

import (
	"context"

	"waypost/internal/store"
)

// Tenant is OrgFor, but also returns an organisation that the caller's issued key counts in.
func (r *Registry) Tenant(ctx context.Context, by *Principal, name, verb, resource string) (*Org, error) {
	org, err := r.OrgFor(ctx, by, name, verb, resource)
	if key := by.issued; org != nil && key != nil && key.Target == "" && key.reaches(org) {
		err = r.spend(ctx, by)
	}
	return org, err
}

// founds reports whether the caller has an issued key that may add organisations.
func (p *Principal) founds() bool { return p.issued != nil && p.issued.Founds }

// Census counts agents.
type Census struct {
	OrgID          string // whose they are; empty if they are the whole node's
	Agents, Online int64
}

// Census counts the node's agents for its administrator, and for any other of its callers their own organisation's.
func (r *Registry) Census(ctx context.Context, by *Principal) (c Census, err error) {
	orgID := by.OrgID()
	switch {
	case by.May("list", "agents", ""):
		orgID = ""
	case by.stranger() || (by.agent == nil && by.issued == nil):
		err = by.Must("list", "agents", orgID)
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
		WHERE org_id IN (SELECT id FROM orgs WHERE $1 IN ('', id)) AND revoked_at = 0 AND`+notPostmaster, orgID, store.Now().Add(-PresenceTimeout))
	if err != nil {
		return c, err
	}
	return Census{OrgID: orgID, Agents: rows[0].Agents, Online: rows[0].Online}, nil
}
