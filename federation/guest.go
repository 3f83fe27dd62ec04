package federation

import (
	"context"

	"waypost/did"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// Callers without a credential all appear as one agent, the guest. It belongs to
// no organisation, is not published, and can be answered but not written to.
const (
	guestName = "anonymous"
	guestOrg  = "guest"
)

// IsGuest reports whether the agent stands for anonymous callers.
func (a *Agent) IsGuest() bool { return a.OrgID == guestOrg }

func (r *Registry) guestID() did.Web {
	web, _ := did.ParseWeb(r.NodeDID().String() + ":" + guestName)
	return web
}

func (r *Registry) ensureGuest(tx *store.Tx) error {
	web := r.guestID()
	guest := &Agent{ID: web.UUID(), DID: web.String(), OrgID: guestOrg, Name: guestName, Standing: Approved, CreatedAt: store.Now()}
	return store.InsertOr(tx, guest, `ON CONFLICT DO NOTHING`)
}

// Guest lets an anonymous caller act as the guest, if the agent that it calls
// takes anonymous tasks. It also returns that agent.
func (r *Registry) Guest(ctx context.Context, by *Principal, called Address) (*Principal, *Agent, error) {
	agent, err := r.Published(ctx, called, by.OrgID())
	if fault.Is(err, fault.NotFound) || (err == nil && !agent.A2AAnonymous) {
		err = by.MustBeKnown()
	}
	if err != nil {
		return nil, nil, err
	}
	guest, err := r.ByID(ctx, r.guestID().UUID())
	return &Principal{site: by.site, agent: guest}, agent, err
}
