package federation

import (
	"context"
	"time"

	"github.com/uptrace/bun"

	"waypost/internal/fault"
	"waypost/internal/store"
)

// Caps on the strangers that wait for one organisation.
const (
	maxPending          = 1000
	maxPendingPerOrigin = 100
)

// Standing is where an agent stands with an organisation.
type Standing string

// The standings.
const (
	Pending  Standing = "pending"
	Approved Standing = "approved"
	Rejected Standing = "rejected"
)

// admission is a remote agent's standing with one local organisation.
type admission struct {
	bun.BaseModel `bun:"table:admissions"`

	AgentID   string
	OrgID     string
	Origin    string // the node that speaks for the agent, or else its domain
	Standing  Standing
	Reason    string
	CreatedAt store.Time
	DecidedAt store.Time
}

// refusal returns why the agent is not let in, or nil if it is.
func (a *admission) refusal(agent *Agent) error {
	switch {
	case a.Standing == Approved:
		return nil
	case a.Standing == Pending:
		return fault.Forbidden.New("approval_pending", "%s awaits an administrator's approval", agent)
	case a.Reason != "":
		return fault.Forbidden.New("sender_rejected", "an administrator has rejected %s: %s", agent, a.Reason)
	}
	return fault.Forbidden.New("sender_rejected", "an administrator has rejected %s", agent)
}

// Gate decides which remote agents may write to which organisations.
type Gate struct {
	registry *Registry
	announce Announcer
}

// An Announcer tells a remote agent's node, within tx, that its standing has been decided.
type Announcer func(tx *store.Tx, agent *Agent, standing Standing) error

// NewGate returns a gate that reports its decisions to announce.
func NewGate(registry *Registry, announce Announcer) *Gate {
	return &Gate{registry: registry, announce: announce}
}

func admissionOf(db store.Reader, agentID, orgID string) (*admission, error) {
	return store.Maybe[admission](db, `WHERE agent_id = $1 AND org_id = $2`, agentID, orgID)
}

// Admit decides whether a remote agent, whose signature has verified, may write to
// an organisation. A stranger is recorded as pending, so tx must commit even when
// there is a refusal. An answer needs no approval, only the absence of a rejection.
func (g *Gate) Admit(tx *store.Tx, agent *Agent, orgID string, answer bool) (refusal, err error) {
	row, err := admissionOf(tx, agent.ID, orgID)
	switch {
	case err != nil:
		return nil, err
	case row != nil && row.Standing == Rejected:
		return row.refusal(agent), nil
	case answer, row != nil && row.Standing == Approved:
		return nil, Remember(tx, agent)
	}
	org, err := g.registry.org(tx, orgID)
	if err != nil {
		return nil, err
	}
	rules, err := g.registry.rules(tx)
	blocked := g.registry.refuseBlocked(rules, agent.hosts()) // perhaps since its signature was checked
	switch {
	case err != nil || blocked != nil:
		return blocked, err
	case g.registry.welcomes(org, rules, agent):
		return nil, save(tx, agent, orgID, Approved, "")
	case row == nil:
		if full, err := pendingFull(tx, orgID, originOf(agent)); full != nil || err != nil {
			return full, err
		}
		err = save(tx, agent, orgID, Pending, "")
		tx.AfterCommit(func() {
			g.registry.log.Info("a remote agent awaits approval; see: waypost pending", "agent", agent.String())
		})
	}
	return (&admission{Standing: Pending}).refusal(agent), err
}

// Enter admits a remote agent that calls for its own messages. It must be approved
// by some organisation here; if it is not, it applies to the one that it addressed.
func (g *Gate) Enter(ctx context.Context, by *Principal) error {
	if by.agent == nil || by.agent.Local() {
		return nil
	}
	if approved, err := g.Knows(ctx, by.agent); approved || err != nil {
		return err
	}
	var refusal error
	err := g.registry.db.Write(ctx, store.Locks{by.agent.ID}, func(tx *store.Tx) (err error) {
		refusal, err = g.Admit(tx, by.agent, by.site.ID, false)
		return err
	})
	if err != nil {
		return err
	}
	return refusal
}

// Knows reports whether some organisation of this node has approved a remote agent.
func (g *Gate) Knows(ctx context.Context, agent *Agent) (bool, error) {
	return store.Exists(g.registry.db.Read(ctx), `SELECT 1 FROM admissions WHERE agent_id = $1 AND standing = 'approved'`, agent.ID)
}

func originOf(agent *Agent) string {
	hosts := agent.hosts()
	if agent.Node != "" {
		return hosts[len(hosts)-1].String()
	}
	return hosts[0].String()
}

func pendingFull(db store.Reader, orgID, origin string) (refusal, err error) {
	full, err := store.Exists(db, `SELECT COUNT(*) FROM admissions WHERE org_id = $1 AND standing = 'pending'
		HAVING COUNT(*) >= $3 OR COUNT(*) FILTER (WHERE origin = $2) >= $4`, orgID, origin, maxPending, maxPendingPerOrigin)
	if !full {
		return nil, err
	}
	return fault.Limited.New("too_many_pending", "too many agents await approval here: the limits are %d in all and %d from one node", maxPending, maxPendingPerOrigin).After(time.Minute), nil
}

func save(tx *store.Tx, agent *Agent, orgID string, standing Standing, reason string) error {
	if err := Remember(tx, agent); err != nil {
		return err
	}
	row := &admission{AgentID: agent.ID, OrgID: orgID, Origin: originOf(agent), Standing: standing, Reason: reason, CreatedAt: store.Now()}
	if standing != Pending {
		row.DecidedAt = row.CreatedAt
	}
	return store.InsertOr(tx, row, `ON CONFLICT (agent_id, org_id) DO UPDATE
		SET standing = excluded.standing, reason = excluded.reason, decided_at = excluded.decided_at`)
}
