package federation

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"waypost/did"
	"waypost/internal/codec"
	"waypost/internal/store"
)

// Entry is an agent as one organisation knows it: one of its own, or a remote one that it has a standing for.
type Entry struct {
	Agent    *Agent
	OrgID    string
	Standing Standing
	Reason   string
}

// RosterQuery selects entries.
type RosterQuery struct {
	Remote        bool
	Text          string // part of the handle or DID
	Offset, Limit int
}

// Roster returns a page of the agents that the caller may list, by handle.
func (r *Registry) Roster(ctx context.Context, by *Principal, q RosterQuery) ([]*Entry, error) {
	resource, source := "agents", `SELECT id, org_id, standing, reason FROM agents WHERE org_id <> '' AND handle <> '' AND`+notPostmaster+`AND `+Within("org_id")
	if q.Remote {
		resource, source = "approvals", `SELECT id, a.org_id, a.standing, a.reason FROM admissions a JOIN agents ON id = agent_id WHERE `+Within("a.org_id")
	}
	reach, err := by.Reach("list", resource)
	if err != nil {
		return nil, err
	}
	db := r.db.Read(ctx)
	rows, err := store.Values[struct{ ID, OrgID, Standing, Reason string }](db,
		source+` AND ($2 = '' OR replace(handle || ' ' || lower(did), $2, '') <> handle || ' ' || lower(did)) ORDER BY handle, id, 2 LIMIT $3 OFFSET $4`,
		reach, codec.Fold(q.Text), q.Limit, q.Offset)
	entries := make([]*Entry, len(rows))
	for i, row := range rows {
		entries[i] = &Entry{OrgID: row.OrgID, Standing: Standing(row.Standing), Reason: row.Reason}
		if entries[i].Agent, err = Known(db, row.ID); err != nil {
			break
		}
	}
	return entries, err
}

// Reach is Scopes as one argument of a query, for Within.
func (p *Principal) Reach(verb, resource string) (string, error) {
	scopes, err := p.Scopes(verb, resource)
	return strings.Join(scopes, ","), err
}

// Within is the condition that a column names an organisation of the Reach in $1.
func Within(column string) string {
	return column + ` IN (SELECT id FROM orgs WHERE $1 = '' OR replace($1, id, '') <> $1)`
}

// SignerWords returns the verification words of the key that this node has last seen sign for a remote agent:
// its node's, or its own if it has no node.
func (r *Registry) SignerWords(ctx context.Context, agent *Agent) (string, error) {
	keys, err := liveKeys(r.db.Read(ctx), cmp.Or(agent.Node, agent.DID), witnessed)
	if len(keys) == 0 {
		return "", err
	}
	return did.Words(slices.MaxFunc(keys, func(a, b *PublicKey) int { return cmp.Compare(a.Version, b.Version) }).Material), nil
}

// NodeWords returns the verification words of the key that this node signs with.
func (r *Registry) NodeWords(ctx context.Context) (string, error) {
	key, err := signingKey(r.db.Read(ctx))
	if err != nil {
		return "", err
	}
	return did.Words(key.public()), nil
}
