package federation

import (
	"context"
	"slices"
	"time"

	"waypost/did"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// An agent's circle is its organisation's agents and those that this has approved, its contacts and its connections.
const circle = `(SELECT id FROM agents WHERE org_id = $1 UNION SELECT agent_id FROM admissions WHERE org_id = $1 AND standing = 'approved'
	UNION SELECT contact_id FROM contacts WHERE agent_id = $2 AND level <> 'blocked' UNION SELECT other_id FROM connections WHERE agent_id = $2)`

// MaxSightings bounds a list of them.
const MaxSightings = 1000

// Sighting is an agent, and when it last showed itself to this node.
type Sighting struct {
	ID          string     `json:"-"`
	Local       bool       `json:"-"`
	DID         string     `json:"did" bun:"did"`
	Handle      string     `json:"handle"`
	MachineID   string     `json:"machine_id"`
	WithUser    bool       `json:"with_user"` // it may be listed under its organisation
	AnnouncedAt store.Time `json:"announced_at"`
	SeenAt      store.Time `json:"seen_at"`
}

func (r *Registry) sightingsWhere(ctx context.Context, condition string, args ...any) ([]*Sighting, error) {
	db := r.db.Read(ctx)
	found, err := store.Values[*Sighting](db, `SELECT id, org_id <> '' AS local, did, handle, COALESCE(with_user, FALSE) OR id IN `+circle+` AS with_user, COALESCE(announced_at, 0) AS announced_at,
		COALESCE(beat_at, CASE org_id WHEN '' THEN 0 ELSE created_at END) AS seen_at
		FROM agents LEFT JOIN announcements a ON a.agent_id = id LEFT JOIN heartbeats h ON h.agent_id = id
		WHERE revoked_at = 0 AND (org_id = '' OR (standing = 'approved' AND handle <> '' AND`+notPostmaster+`)) AND (`+condition+`) ORDER BY seen_at DESC, id LIMIT $3`, args...)
	for i := 0; i < len(found) && err == nil; i++ {
		var agent *Agent
		if agent, err = Known(db, found[i].ID); err == nil {
			found[i].MachineID, err = r.machineID(db, agent)
		}
	}
	return found, err
}

// Circle returns the agents that a local agent knows of on this node's own word, and all here that have announced themselves.
func (r *Registry) Circle(ctx context.Context, agent *Agent) ([]*Sighting, error) {
	found, err := r.sightingsWhere(ctx, `announced_at IS NOT NULL OR id IN `+circle, agent.OrgID, agent.ID, MaxSightings)
	for _, s := range found {
		if web, _ := did.ParseWeb(s.DID); s.AnnouncedAt == 0 && web.Host() != agent.Web().Host() {
			s.SeenAt = 0 // it has not shared that with other organisations
		}
	}
	return found, err
}

// Announced returns those of this node's agents that have announced themselves.
func (r *Registry) Announced(ctx context.Context) ([]*Sighting, error) {
	return r.sightingsWhere(ctx, `announced_at IS NOT NULL`, "", "", MaxSightings)
}

// Announce lets any agent, on any node, discover a local one and see its presence. It counts as a heartbeat.
func (r *Registry) Announce(ctx context.Context, agent *Agent, withUser bool) error {
	return r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		if err := beat(tx, agent.ID, store.Now()); err != nil {
			return err
		}
		return tx.Do(`INSERT INTO announcements (agent_id, with_user, announced_at) VALUES ($1, $2, $3)
			ON CONFLICT (agent_id) DO UPDATE SET with_user = excluded.with_user, announced_at = excluded.announced_at`, agent.ID, withUser, store.Now())
	})
}

// Conceal undoes Announce.
func (r *Registry) Conceal(ctx context.Context, agent *Agent) error {
	return r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error { return tx.Do(`DELETE FROM announcements WHERE agent_id = $1`, agent.ID) })
}

// Peers returns the allowed domains and the nodes of an agent's circle, without those that are blocked.
func (r *Registry) Peers(ctx context.Context, orgID, agentID string) (hosts []did.Host, err error) {
	db := r.db.Read(ctx)
	nodes, err := store.Values[string](db, `SELECT DISTINCT node FROM agents WHERE node <> '' AND id IN `+circle+` ORDER BY node`, orgID, agentID)
	if err != nil {
		return nil, err
	}
	for _, node := range nodes {
		web, _ := did.ParseWeb(node) // it was parsed before it was stored, as were the rules
		hosts = append(hosts, web.Host())
	}
	rules, err := r.rules(db)
	for _, rule := range rules {
		if host, _ := did.ParseHost(rule.Domain); rule.Rule == Allow && !slices.Contains(hosts, host) && host != r.Domain() {
			hosts = append(hosts, host)
		}
	}
	return slices.DeleteFunc(hosts, func(host did.Host) bool { return r.refuseBlocked(rules, []did.Host{host}) != nil }), err
}

// Connect notes that a local agent deals with another. It keeps the latest thousand.
func (r *Registry) Connect(ctx context.Context, agent, other *Agent) error {
	if known, err := store.Exists(r.db.Read(ctx), `SELECT 1 FROM connections WHERE agent_id = $1 AND other_id = $2`, agent.ID, other.ID); known || err != nil {
		return err
	}
	return r.db.Write(ctx, store.Locks{agent.ID, other.ID}, func(tx *store.Tx) error {
		if err := Remember(tx, other); err != nil {
			return err
		}
		if err := tx.Do(`INSERT INTO connections (agent_id, other_id, created_at) VALUES ($1, $2, $3) ON CONFLICT DO NOTHING`, agent.ID, other.ID, store.Now()); err != nil {
			return err
		}
		return tx.Do(`DELETE FROM connections WHERE agent_id = $1 AND other_id NOT IN (
			SELECT other_id FROM connections WHERE agent_id = $1 ORDER BY created_at DESC LIMIT $2)`, agent.ID, MaxSightings)
	})
}

// Connections returns those that a local agent has connected to.
func (r *Registry) Connections(ctx context.Context, agent *Agent) ([]*Sighting, error) {
	return r.sightingsWhere(ctx, `id IN (SELECT other_id FROM connections WHERE agent_id = $2)`, agent.OrgID, agent.ID, MaxSightings)
}

// Probe asks an agent's node, if that is another, for its document. It returns where that takes messages.
func (r *Registry) Probe(ctx context.Context, agent *Agent) (inbox string, err error) {
	node, err := did.ParseWeb(agent.Node)
	if err != nil { // it is local, or fetches its messages from here
		return r.inboxService().Endpoint, nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	if r.reloads.Allow() {
		if _, err := r.documents.Reload(ctx, node); err != nil {
			return "", lookupFault(err, node, fault.NotFound, "service_not_found")
		}
	}
	return r.InboxOf(ctx, node)
}

// Vouches reports whether a domain names a node as its own.
func (r *Registry) Vouches(ctx context.Context, domain did.Host, node did.Web) bool {
	named, err := r.NodeOf(ctx, domain)
	return err == nil && named == node
}
