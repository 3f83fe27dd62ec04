package federation

import (
	"cmp"
	"context"
	"strings"
	"time"

	"waypost/internal/fault"
	"waypost/internal/store"
)

const maxRoleKeys = 1000

// keyRoles is what a key of each role may do in its organisation. An agent's own key has the role agent.
var keyRoles = map[string][]Permission{
	"reader": {permit("packets", "get", "list")},
	"agent":  {permit("packets", "get", "list", "create", "update")},
	"writer": {permit("packets", "get", "list", "create", "update", "delete"), permit("checkpoints", "update"), permit("hooks", "list", "create", "delete")},
	"admin":  everything,
}

// Plan is what a trust tier allows of handoffs.
type Plan struct {
	Name        string
	Hourly      int64 // requests of one key; zero for no limit
	PacketBytes int
}

var plans = [topTier + 1]Plan{{"free", 100, 64 << 10}, {"free", 100, 64 << 10}, {"pro", 1000, 256 << 10}, {"business", 10_000, 1 << 20}}

// Plan returns a key's plan, which is never above that of its organisation.
func (c *Credential) Plan(org *Org) Plan { return plans[min(cmp.Or(c.Tier, topTier), org.Tier)] }

// PlanOf returns the caller's plan. In the top tier, only keys with a role are limited in their requests.
func (r *Registry) PlanOf(ctx context.Context, by *Principal) (Plan, error) {
	org, err := r.Org(ctx, by.OrgID())
	if err != nil {
		return Plan{}, err
	}
	plan := cmp.Or(by.key, new(Credential)).Plan(org)
	if by.admin || (org.Tier == topTier && (by.key == nil || by.key.Tier == 0)) {
		plan = plans[topTier]
		plan.Hourly = 0
	}
	return plan, nil
}

// CountRequest counts a request against a plan, on all replicas. It returns how many are left this hour, and when that ends.
func (r *Registry) CountRequest(ctx context.Context, by *Principal, plan Plan) (left int64, reset time.Duration, err error) {
	hour := store.At(time.Now().Truncate(time.Hour))
	var used int64
	err = r.db.Write(ctx, store.Locks{by.ID()}, func(tx *store.Tx) error {
		err := tx.Do(`INSERT INTO hourly_use (caller, org_id, hour, requests) VALUES ($1, $2, $3, 1) ON CONFLICT (caller) DO UPDATE
			SET hour = excluded.hour, requests = CASE WHEN hourly_use.hour = excluded.hour THEN hourly_use.requests + 1 ELSE 1 END`, by.ID(), by.OrgID(), hour)
		if err == nil {
			used, err = store.Value[int64](tx, `SELECT requests FROM hourly_use WHERE caller = $1`, by.ID())
		}
		return err
	})
	if reset = hour.Add(time.Hour).Sub(store.Now()); err == nil && used > plan.Hourly {
		err = fault.Limited.New("rate_limited", "the limit of the %s tier is %d requests an hour", plan.Name, plan.Hourly).After(reset)
	}
	return max(plan.Hourly-used, 0), reset, err
}

// NewRoleKey describes a key with one of the fixed roles.
type NewRoleKey struct {
	Org        string // an id or slug; by default the caller's
	Name, Role string
	Plan       string // by default the highest that the caller has
}

// IssueRoleKey makes a key with a role, and returns it with its secret.
func (r *Registry) IssueRoleKey(ctx context.Context, by *Principal, spec NewRoleKey) (*Credential, string, error) {
	org, err := r.OrgFor(ctx, by, spec.Org, "create", "keys")
	if err != nil {
		return nil, "", err
	}
	highest := min(max(org.Tier, 1), cmp.Or(cmp.Or(by.key, new(Credential)).Tier, topTier))
	c := &Credential{OrgID: org.ID, Kind: spec.Role, Name: strings.TrimSpace(spec.Name), Tier: highest}
	for spec.Plan != "" && c.Tier > 0 && plans[c.Tier].Name != spec.Plan {
		c.Tier--
	}
	switch {
	case keyRoles[c.Kind] == nil:
		return nil, "", fault.InvalidField("role", "must be admin, writer, agent or reader")
	case c.Name == "":
		return nil, "", fault.InvalidField("name", "must not be empty")
	case c.Tier == 0:
		return nil, "", fault.Forbidden.New("right_lacking", "this caller can make keys up to the tier %s", plans[highest].Name)
	}
	if err := by.mustHold(grant{org.ID, keyRoles[c.Kind]}); err != nil {
		return nil, "", err
	}
	var key string
	err = r.db.Write(ctx, store.Locks{org.ID}, func(tx *store.Tx) error {
		full, err := store.Full(tx, maxRoleKeys, `credentials WHERE org_id = $1 AND tier > 0`, org.ID)
		if full {
			return fault.Forbidden.New("quota_exceeded", "an organisation is limited to %d keys with roles, revoked ones included", maxRoleKeys)
		}
		if err == nil {
			key, err = c.insert(tx, by, "hr_")
		}
		return err
	})
	return c, key, err
}

// RoleKeys returns the caller's organisation and its keys with roles, oldest first.
func (r *Registry) RoleKeys(ctx context.Context, by *Principal) (*Org, []*Credential, error) {
	org, err := r.OrgFor(ctx, by, "", "list", "keys")
	if err != nil {
		return nil, nil, err
	}
	keys, err := store.All[Credential](r.db.Read(ctx), `WHERE org_id = $1 AND tier > 0 ORDER BY created_at, id`, org.ID)
	return org, keys, err
}
