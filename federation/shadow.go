package federation

import (
	"context"

	"waypost/did"
	"waypost/internal/store"
)

// Remember stores the shadow of a remote agent that is about to be dealt with.
// For any agent that is stored already it does nothing.
func Remember(tx *store.Tx, agent *Agent) error {
	if agent.proof != nil {
		if err := agent.proof.remember(tx); err != nil {
			return err
		}
	}
	if !agent.unsaved {
		return nil
	}
	// A domain may give a handle to someone new. Approvals stay with the old DID.
	if err := tx.Do(`UPDATE agents SET handle = '', name = '' WHERE handle = $1 AND handle <> '' AND id <> $2 AND org_id = ''`,
		agent.Handle, agent.ID); err != nil {
		return err
	}
	if err := store.InsertOr(tx, agent, `ON CONFLICT (id) DO UPDATE
		SET handle = excluded.handle, name = excluded.name, node = excluded.node, checked_at = excluded.checked_at
		WHERE agents.org_id = ''`); err != nil || agent.keys == nil {
		return err
	}
	return keepKeys(tx, agent.ID, *agent.keys)
}

// update brings a shadow's row up to date with what was just discovered, if it has a row.
func (r *Registry) update(ctx context.Context, agent *Agent) error {
	stored, err := store.Exists(r.db.Read(ctx), `SELECT 1 FROM agents WHERE id = $1`, agent.ID)
	if err != nil || !stored {
		return err
	}
	err = r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error { return Remember(tx, agent) })
	agent.unsaved = err != nil
	return err
}

// ownHosts returns the domains that vouch for an agent: its DID's and its handle's.
func (a *Agent) ownHosts() []did.Host {
	hosts := []did.Host{a.Web().Host()}
	if handle, err := ParseAddress(a.Handle); err == nil && handle.host != hosts[0] {
		hosts = append(hosts, handle.host)
	}
	return hosts
}

// hosts returns every domain that is involved in reaching an agent.
func (a *Agent) hosts() []did.Host {
	if node, err := did.ParseWeb(a.Node); err == nil {
		return append(a.ownHosts(), node.Host())
	}
	return a.ownHosts()
}
