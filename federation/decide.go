package federation

import (
	"cmp"
	"context"
	"slices"

	"waypost/internal/fault"
	"waypost/internal/store"
)

// Applicant is an agent that awaits an organisation's decision: a remote one that
// has written to it, or a local one that has signed up.
type Applicant struct {
	Agent *Agent
	Org   *Org
	Since store.Time
}

// Pending returns the applicants that the caller may decide on, oldest first.
func (g *Gate) Pending(ctx context.Context, by *Principal) ([]*Applicant, error) {
	scopes, err := by.Scopes("list", "approvals")
	if err != nil {
		return nil, err
	}
	var only string
	if len(scopes) == 1 {
		only = scopes[0]
	}
	db := g.registry.db.Read(ctx)
	applicants, err := g.pendingShadows(db, only)
	if err != nil {
		return nil, err
	}
	locals, err := store.All[Agent](db, `WHERE standing = 'pending' AND revoked_at = 0 AND ($1 = '' OR org_id = $1)`, only)
	if err != nil {
		return nil, err
	}
	for _, agent := range locals {
		org, err := g.registry.org(db, agent.OrgID)
		if err != nil {
			return nil, err
		}
		applicants = append(applicants, &Applicant{Agent: agent, Org: org, Since: agent.CreatedAt})
	}
	applicants = slices.DeleteFunc(applicants, func(a *Applicant) bool { return !by.May("list", "approvals", a.Org.ID) })
	slices.SortStableFunc(applicants, func(a, b *Applicant) int { return cmp.Compare(a.Since, b.Since) })
	return applicants, nil
}

// pendingShadows returns the remote applicants of one organisation, or of all for "".
func (g *Gate) pendingShadows(db store.Reader, orgID string) ([]*Applicant, error) {
	admissions, err := store.All[admission](db, `WHERE standing = 'pending' AND ($1 = '' OR org_id = $1)`, orgID)
	if err != nil {
		return nil, err
	}
	applicants := make([]*Applicant, len(admissions))
	for i, row := range admissions {
		applicants[i] = &Applicant{Since: row.CreatedAt}
		if applicants[i].Agent, err = Stored(db, row.AgentID); err != nil {
			return nil, err
		}
		if applicants[i].Org, err = g.registry.org(db, row.OrgID); err != nil {
			return nil, err
		}
	}
	return applicants, nil
}

// Decision is an administrator's word on an agent.
type Decision struct {
	Agent    Address
	Org      string // an id or slug; by default the one that the agent applied to
	Standing Standing
	Reason   string
}

// Decide approves or rejects an agent, whether or not it has written yet, and tells
// its node. It returns the agent and the organisation that has decided.
func (g *Gate) Decide(ctx context.Context, by *Principal, d Decision) (*Applicant, error) {
	if _, err := by.Scopes("update", "approvals"); err != nil {
		return nil, err
	}
	agent, err := g.registry.Find(ctx, d.Agent, cmp.Or(d.Org, by.OrgID()))
	if fault.Is(err, fault.NotFound) {
		agent, err = g.registry.Resolve(ctx, by, d.Agent)
	}
	if err != nil {
		return nil, err
	}
	orgID, err := g.decidingOrg(ctx, by, agent, d)
	if err != nil {
		return nil, err
	}
	if err := by.Must("update", "approvals", orgID); err != nil {
		return nil, err
	}
	org, err := g.registry.Org(ctx, orgID)
	if err != nil {
		return nil, err
	}
	return &Applicant{Agent: agent, Org: org}, g.registry.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		return cmp.Or(g.record(tx, agent, orgID, d.Standing, d.Reason), by.Audit(tx, orgID, "agent."+string(d.Standing), agent.String(), d.Reason))
	})
}

func (g *Gate) decidingOrg(ctx context.Context, by *Principal, agent *Agent, d Decision) (string, error) {
	switch {
	case agent.IsGuest():
		return "", fault.Invalid.New("invalid_address", "anonymous callers are let in by each agent's a2a_anonymous")
	case agent.Local():
		return agent.OrgID, nil
	case d.Org != "":
		org, err := g.registry.Org(ctx, d.Org)
		if err != nil {
			return "", err
		}
		return org.ID, nil
	}
	// One who speaks for several organisations must name one unless only one can be meant.
	known, err := store.All[admission](g.registry.db.Read(ctx), `WHERE agent_id = $1`, agent.ID)
	known = slices.DeleteFunc(known, func(a *admission) bool { return !by.May("update", "approvals", a.OrgID) })
	waiting := slices.DeleteFunc(slices.Clone(known), func(a *admission) bool { return a.Standing != Pending })
	switch {
	case err != nil || !slices.ContainsFunc(known, func(a *admission) bool { return a.OrgID != by.OrgID() }):
		return by.OrgID(), err
	case len(waiting) == 1 && (len(known) == 1 || d.Standing == Approved):
		return waiting[0].OrgID, nil
	}
	return "", fault.Invalid.New("org_required", "%s is known to another organisation of this node; name the one that decides, with --org or tenant_id", agent)
}

func (g *Gate) record(tx *store.Tx, agent *Agent, orgID string, standing Standing, reason string) error {
	if agent.Local() {
		if err := tx.Do(`UPDATE agents SET standing = $2, reason = $3 WHERE id = $1`, agent.ID, standing, reason); err != nil {
			return err
		}
		return g.registry.relist(tx, agent.ID)
	}
	before, err := admissionOf(tx, agent.ID, orgID)
	if err != nil {
		return err
	}
	if err := save(tx, agent, orgID, standing, reason); err != nil {
		return err
	}
	if agent.Node == "" || (before != nil && before.Standing == standing) {
		return nil
	}
	return g.announce(tx, agent, standing)
}
