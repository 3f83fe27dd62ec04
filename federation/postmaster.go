package federation

import (
	"context"

	"waypost/internal/fault"
	"waypost/internal/store"
)

// An organisation's postmaster is the agent by which it writes where no agent of its own is the
// author. It is in no list and no quota, and no one else can have its name.
const (
	postmaster    = "postmaster"
	notPostmaster = ` name <> '` + postmaster + `' `
)

// IsPostmaster reports whether an agent is a local organisation's postmaster.
func (a *Agent) IsPostmaster() bool { return a.Local() && a.Name == postmaster }

// Postmaster returns an organisation's postmaster, which is added when it is first needed.
func (r *Registry) Postmaster(ctx context.Context, orgID string) (*Agent, error) {
	org, err := r.Org(ctx, orgID)
	if err != nil {
		return nil, err
	}
	agent, err := r.draftAgent(org, postmaster)
	if err != nil {
		return nil, err
	}
	if known, err := r.ByID(ctx, agent.ID); err == nil {
		return known, known.mustBeActive()
	} else if !fault.Is(err, fault.NotFound) {
		return nil, err
	}
	agent.Traits.V = Traits{Type: postmaster, Unlisted: true}
	return agent, r.db.Write(ctx, store.Locks{org.ID}, func(tx *store.Tx) error {
		if _, err := r.org(tx, org.ID); err != nil {
			return err // it has been erased since
		}
		return store.InsertOr(tx, agent, `ON CONFLICT DO NOTHING`)
	})
}
