package federation

import (
	"cmp"
	"context"
	"slices"

	"waypost/internal/fault"
	"waypost/internal/holdings"
	"waypost/internal/store"
)

// Trust is how far an agent trusts a contact.
type Trust string

// The levels.
const (
	Blocked    Trust = "blocked"
	Unknown    Trust = "unknown"
	Acquainted Trust = "known"
	Trusted    Trust = "trusted"
)

const pinned = "pinned"

// Machine is one of a contact's keys, as MachineID names it.
type Machine struct {
	ID        string     `json:"id"`
	Label     string     `json:"label,omitzero"`
	FirstSeen store.Time `json:"first_seen"`
	LastSeen  store.Time `json:"last_seen"`
	Pinned    bool       `json:"pinned,omitzero"`
}

// Machine returns one of a contact's machines, or nil.
func (c *Contact) Machine(id string) *Machine {
	if i := slices.IndexFunc(c.Details.V.Machines, func(m Machine) bool { return m.ID == id }); i >= 0 {
		return &c.Details.V.Machines[i]
	}
	return nil
}

// See notes that a contact has a machine, and returns that.
func (c *Contact) See(id string) *Machine {
	if d := &c.Details.V; c.Machine(id) == nil {
		d.Machines, d.Identity = append(d.Machines, Machine{ID: id, FirstSeen: store.Now()}), cmp.Or(d.Identity, "known")
	}
	m := c.Machine(id)
	m.LastSeen = store.Now()
	return m
}

// Pin pins one of a contact's machines, or unpins it. Its identity is pinned as long as any is.
func (c *Contact) Pin(m *Machine, on bool) {
	d := &c.Details.V
	if m.Pinned = on; slices.ContainsFunc(d.Machines, func(m Machine) bool { return m.Pinned }) {
		d.Identity = pinned
	} else if d.Identity == pinned {
		d.Identity = "known"
	}
}

// The decisions that keep a contact out.
const (
	rejectBlocked  = "RejectBlocked"
	rejectMismatch = "RejectMachineMismatch"
)

// Decide says how a contact, which may be nil, fares with a machine.
func (c *Contact) Decide(machineID string) string {
	switch {
	case c == nil:
	case c.Level == Blocked:
		return rejectBlocked
	case c.Details.V.Identity == pinned && !cmp.Or(c.Machine(machineID), new(Machine)).Pinned:
		return rejectMismatch
	case c.Details.V.Identity == pinned, c.Level == Trusted:
		return "Accept"
	case c.Level == Acquainted:
		return "AcceptWithFlag"
	}
	return "Unknown"
}

// Familiar reports whether a contact, which may be nil, is known or trusted.
func (c *Contact) Familiar() bool { return c != nil && (c.Level == Acquainted || c.Level == Trusted) }

// Shuns says why nothing of another agent's reaches a local one, if that is so. Every way to an agent asks it.
func (r *Registry) Shuns(db store.Reader, agent, other *Agent) (refusal, err error) {
	if !agent.Wary {
		return nil, nil
	}
	c, err := ContactOf(db, agent.ID, other.ID)
	if c == nil {
		return nil, err
	}
	machine, err := r.machineID(db, other)
	switch c.Decide(machine) {
	case rejectBlocked:
		refusal = fault.Forbidden.New("sender_blocked", "%s takes nothing from %s", agent, other)
	case rejectMismatch:
		refusal = fault.Forbidden.New("key_not_pinned", "%s has pinned another key for %s", agent, other)
	}
	return refusal, err
}

// Regard is what a local agent makes of something that has come from another.
type Regard struct {
	MachineID string
	Level     Trust
	Decision  string
	Shunned   bool
}

// Regard returns how a local agent regards another.
func (r *Registry) Regard(ctx context.Context, agentID string, other *Agent) (Regard, error) {
	db := r.db.Read(ctx)
	c, contactErr := ContactOf(db, agentID, other.ID)
	machine, machineErr := r.machineID(db, other)
	decision := c.Decide(machine)
	return Regard{machine, cmp.Or(c, &Contact{Level: Unknown}).Level, decision, decision == rejectBlocked || decision == rejectMismatch}, cmp.Or(contactErr, machineErr)
}

// FamiliarIn reports whether some agent of an organisation has another as a known or trusted contact.
func FamiliarIn(db store.Reader, orgID, otherID string) (bool, error) {
	return store.Exists(db, `SELECT 1 FROM contacts WHERE contact_id = $2 AND level IN ('known', 'trusted') AND agent_id IN `+holdings.Agents, orgID, otherID)
}

// Welcomes says why an agent takes no new conversation from another, if it does not.
func (a *Agent) Welcomes(db store.Reader, other *Agent) (refusal, err error) {
	if !a.TrustedOnly {
		return nil, nil
	}
	// An erasure may have emptied the list.
	if welcome, err := store.Value[bool](db, `SELECT EXISTS (SELECT 1 FROM contacts WHERE agent_id = $1 AND contact_id = $2 AND level = $3)
		OR NOT EXISTS (SELECT 1 FROM contacts WHERE agent_id = $1 AND level = $3)`, a.ID, other.ID, Trusted); welcome || err != nil {
		return nil, err
	}
	return fault.Forbidden.New("sender_untrusted", "%s takes messages only from the agents on its trusted list", a), nil
}
