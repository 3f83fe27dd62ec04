package federation

import (
	"context"
	"errors"
	"time"

	"waypost/internal/fault"
	"waypost/internal/store"
)

// Quota names something that an organisation may have only so much of.
type Quota string

// The quotas.
const (
	MaxAgents        Quota = "max_agents"
	MaxDailyMessages Quota = "max_messages_per_day"
	MaxGroups        Quota = "max_groups"
	MaxWebhooks      Quota = "max_webhooks_per_agent"
	MaxFileBytes     Quota = "max_file_bytes"
)

const (
	unlimited = -1
	topTier   = 3
	day       = 24 * time.Hour
	// An agent's last activity is kept to the hour.
	activityGrain = time.Hour
	activeAgents  = 1 << 16
)

// tiers gives each quota's limit in the trust tiers 0 to 3.
var tiers = map[Quota][topTier + 1]int64{
	MaxAgents:        {0, 3, 10, unlimited},
	MaxDailyMessages: {0, 100, 1000, unlimited},
	MaxGroups:        {0, 5, 25, unlimited},
	MaxWebhooks:      {0, 3, 10, unlimited},
	MaxFileBytes:     {0, 100 << 20, 1 << 30, unlimited},
}

func (o *Org) limit(q Quota) int64 {
	if own, set := o.Quotas.V[q]; set {
		return own
	}
	return tiers[q][o.Tier]
}

// A Meter returns how much of a quota an organisation uses.
type Meter func(db store.Reader, orgID string) (int64, error)

// Measure says how a quota's use is found. Call it before the node serves.
func (r *Registry) Measure(q Quota, meter Meter) { r.meters[q] = meter }

func countAgents(db store.Reader, orgID string) (int64, error) {
	return store.Value[int64](db, `SELECT COUNT(*) FROM agents WHERE org_id = $1 AND revoked_at = 0 AND`+notPostmaster, orgID)
}

func today() store.Time { return store.At(time.Now().Truncate(day)) }

func countMessages(db store.Reader, orgID string) (int64, error) {
	return store.Value[int64](db, `SELECT COALESCE(MAX(messages), 0) FROM daily_use WHERE org_id = $1 AND day = $2`, orgID, today())
}

// Usage is a quota's limit and use. Limit is nil if there is none, and Used if it is not counted.
type Usage struct {
	Limit *int64 `json:"limit"`
	Used  *int64 `json:"used"`
}

// Usage returns where an organisation stands with each quota.
func (r *Registry) Usage(ctx context.Context, org *Org) (map[Quota]Usage, error) {
	usage := map[Quota]Usage{}
	for q, meter := range r.meters {
		used, err := meter(r.db.Read(ctx), org.ID)
		if err != nil {
			return nil, err
		}
		switch limit := org.limit(q); {
		case limit != unlimited:
			usage[q] = Usage{Limit: &limit, Used: &used}
		case q == MaxDailyMessages:
			usage[q] = Usage{}
		default:
			usage[q] = Usage{Used: &used}
		}
	}
	return usage, nil
}

// MustHaveRoom refuses one more of something that an organisation has its quota of.
// With a nil meter, the quota's own counts.
func (r *Registry) MustHaveRoom(tx *store.Tx, orgID string, q Quota, meter Meter) error {
	if err := tx.Lock(orgID); err != nil {
		return err
	}
	org, err := r.org(tx, orgID)
	if err != nil || org.limit(q) == unlimited {
		return err
	}
	if meter == nil {
		meter = r.meters[q]
	}
	used, err := meter(tx, orgID)
	if err == nil && used >= org.limit(q) {
		return overQuota(fault.Forbidden, org, q)
	}
	return err
}

func overQuota(kind fault.Kind, org *Org, q Quota) *fault.Error {
	return kind.New("quota_exceeded", "the organisation has reached its quota: %s is %d in trust tier %d", q, org.limit(q), org.Tier)
}

// Allowance is what sending a message costs an agent's organisation. The zero value costs nothing.
type Allowance struct {
	limited *Org
	active  *Agent // set if its activity is due to be noted
	noted   func()
}

// Allowance returns the allowance of an agent that is about to send.
func (r *Registry) Allowance(ctx context.Context, agent *Agent) (a Allowance, err error) {
	if !agent.Local() || agent.IsGuest() {
		return a, nil
	}
	if a, err = r.OrgAllowance(ctx, agent.OrgID); err != nil {
		return a, err
	}
	if last, _ := r.active.Get(agent.ID); last != activityNow() {
		a.active, a.noted = agent, func() { r.active.Add(agent.ID, activityNow()) }
	}
	return a, nil
}

// OrgAllowance is Allowance for what no one agent sends.
func (r *Registry) OrgAllowance(ctx context.Context, orgID string) (a Allowance, err error) {
	org, err := r.org(r.db.Read(ctx), orgID)
	switch {
	case err != nil:
		return a, err
	case org.limit(MaxDailyMessages) == 0:
		return a, overQuota(fault.Forbidden, org, MaxDailyMessages)
	case org.limit(MaxDailyMessages) != unlimited:
		a.limited = org
	}
	return a, nil
}

func activityNow() store.Time { return store.At(time.Now().Truncate(activityGrain)) }

// Free reports whether Spend has nothing to do.
func (a Allowance) Free() bool { return a.limited == nil && a.active == nil }

// Locks returns what Spend locks.
func (a Allowance) Locks() store.Locks {
	if a.limited == nil {
		return nil
	}
	return store.Locks{a.limited.ID}
}

// Spend counts one message, or refuses it until the day ends in UTC.
func (a Allowance) Spend(tx *store.Tx) error {
	if org := a.limited; org != nil {
		spent, err := tx.Exec(`INSERT INTO daily_use (org_id, day, messages) VALUES ($1, $2, 1) ON CONFLICT (org_id) DO UPDATE
			SET day = excluded.day, messages = CASE WHEN daily_use.day = excluded.day THEN daily_use.messages + 1 ELSE 1 END
			WHERE daily_use.day <> excluded.day OR daily_use.messages < $3`, org.ID, today(), org.limit(MaxDailyMessages))
		if err != nil {
			return err
		}
		if spent == 0 {
			return overQuota(fault.Limited, org, MaxDailyMessages).After(today().Add(day).Sub(store.Now()))
		}
	}
	if a.active == nil {
		return nil
	}
	tx.AfterCommit(a.noted)
	return tx.Do(`INSERT INTO activity (agent_id, active_at) VALUES ($1, $2) ON CONFLICT (agent_id) DO UPDATE SET active_at = excluded.active_at`,
		a.active.ID, activityNow())
}

// Refund takes back what Spend counted, for a message that was refused elsewhere.
func (a Allowance) Refund(tx *store.Tx) error {
	if a.limited == nil {
		return nil
	}
	return tx.Do(`UPDATE daily_use SET messages = messages - 1 WHERE org_id = $1 AND day = $2 AND messages > 0`, a.limited.ID, today())
}

// LastActive returns the hour in which a local agent last sent a message, or zero.
func (r *Registry) LastActive(ctx context.Context, agent *Agent) (store.Time, error) {
	at, err := store.Value[store.Time](r.db.Read(ctx), `SELECT active_at FROM activity WHERE agent_id = $1`, agent.ID)
	if errors.Is(err, store.ErrNotFound) {
		err = nil
	}
	return at, err
}
