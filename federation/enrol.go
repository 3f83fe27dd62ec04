package federation

import (
	"cmp"
	"context"
	"errors"
	"regexp"
	"strings"

	"waypost/did"
	"waypost/internal/fault"
	"waypost/internal/secret"
	"waypost/internal/store"
)

const maxTraitBytes = 16 << 10

// NewAgent describes an agent to enrol. It needs a Name or an Alias.
type NewAgent struct {
	Org    string // an id or slug; by default the caller's
	Name   string
	Alias  string // a freer id, unique on the node; the name is made from it
	Keys   Keys
	Traits Traits
	// Applicant is set when the agent signs itself up. It is then held to the
	// organisation's policy, whoever's key let it apply.
	Applicant bool
	// WithAPIKey asks for a bearer credential of the agent's own.
	WithAPIKey bool
	// A2A has it take A2A tasks from the start.
	A2A bool
	// Also runs in the transaction that adds it, if it is set.
	Also func(*store.Tx, *Agent) error
}

// Enrol adds a local agent, and returns its API key if one was asked for.
func (r *Registry) Enrol(ctx context.Context, by *Principal, spec NewAgent) (*Agent, string, error) {
	if spec.Org == "" {
		spec.Org = by.OrgID()
	}
	org, err := r.Org(ctx, spec.Org)
	if err != nil {
		return nil, "", err
	}
	refusal := by.Must("create", "agents", org.ID)
	if invited := by.issued != nil && by.issued.reaches(org); refusal != nil && !invited && (!org.Home || !r.config.Domain.Local()) {
		return nil, "", refusal
	}
	agent, err := r.agentFrom(&spec, org)
	if err != nil {
		return nil, "", err
	}
	if by.issued != nil && by.issued.Target != "" && !by.issued.isFor(agent) {
		return nil, "", by.issued.outOfScope()
	}
	if (spec.Applicant || refusal != nil) && r.PolicyOf(org) == ApprovalRequired {
		agent.Standing = Pending
	}
	var key string
	err = r.db.Write(ctx, store.Locks{org.ID}, func(tx *store.Tx) error {
		if err := r.mustBeNew(tx, agent); err != nil {
			return err
		}
		if err := by.spend(tx); err != nil {
			return err
		}
		if err := store.Insert(tx, agent); err != nil {
			return err
		}
		for _, follow := range r.onEnrol {
			if err := follow(tx, agent); err != nil {
				return err
			}
		}
		err := cmp.Or(spec.Keys.install(tx, agent, 0), by.Audit(tx, org.ID, "agent.added", agent.Handle, ""))
		if err == nil && spec.Also != nil {
			err = spec.Also(tx, agent)
		}
		if err == nil && spec.WithAPIKey {
			key, err = by.issueKey(tx, org.ID, agent.ID)
		}
		return err
	})
	if errors.Is(err, store.ErrDuplicate) {
		err = fault.Conflict.New("agent_exists", "the name %s is taken; choose another", agent.Name)
	}
	agent.KeyDID = did.Seed(spec.Keys.Signing)
	return agent, key, err
}

func (r *Registry) mustBeNew(tx *store.Tx, agent *Agent) error {
	for _, name := range []string{agent.DID, "alias " + agent.Alias} {
		if buried, err := isBuried(tx, name); err != nil {
			return err
		} else if buried {
			return store.ErrDuplicate
		}
	}
	return r.MustHaveRoom(tx, agent.OrgID, MaxAgents, nil)
}

func (r *Registry) agentFrom(spec *NewAgent, org *Org) (*Agent, error) {
	name, alias, err := spec.names()
	if err != nil {
		return nil, err
	}
	if err := spec.Keys.check(); err != nil {
		return nil, err
	}
	if err := spec.Traits.check(); err != nil {
		return nil, err
	}
	agent, err := r.draftAgent(org, name)
	if err == nil {
		agent.Alias, agent.Traits.V, agent.A2AEnabled = alias, spec.Traits, spec.A2A
	}
	return agent, err
}

func (r *Registry) draftAgent(org *Org, name string) (*Agent, error) {
	web, err := did.ParseWeb(did.Root(org.Host()).String() + ":agents:" + name)
	if err != nil {
		return nil, err
	}
	return &Agent{
		ID: web.UUID(), DID: web.String(), Handle: r.handle(name, org), OrgID: org.ID, Name: name, Standing: Approved, CreatedAt: store.Now(), A2ACleartext: true,
	}, nil
}

var notInNames = regexp.MustCompile(`[^a-z0-9]+`)

func (spec *NewAgent) names() (name, alias string, err error) {
	if spec.Alias == "" {
		name, err = ParseName(spec.Name)
		return name, "", err
	}
	alias = trimScheme(strings.TrimSpace(spec.Alias), "agent://")
	if address, _ := ParseAddress(alias); !address.Bare() || !aliasSyntax.MatchString(alias) ||
		trimScheme(alias, "agent:") != alias || strings.Trim(alias, ".") == "" {
		return "", "", fault.Invalid.New("invalid_name",
			"%.80q is not an agent id: use up to 255 letters, digits and . _ : - and do not begin with did: or agent:", spec.Alias)
	}
	name, err = ParseName(alias)
	if err == nil || fault.Code(err) == "reserved_name" {
		return name, alias, err
	}
	// The hash keeps a_b and a.b apart.
	folded := strings.ToLower(alias)
	stem := notInNames.ReplaceAllString(folded, "-")
	stem = strings.TrimRight(stem[:min(len(stem), 64)], "-")
	return strings.TrimLeft(stem+"-"+secret.Hash(folded)[:8], "-"), alias, nil
}

// Revoke ends a local agent. Its name is never given out again.
func (r *Registry) Revoke(ctx context.Context, by *Principal, address Address) (*Agent, error) {
	agent, err := r.manage(ctx, by, address, "delete")
	if err != nil {
		return nil, err
	}
	if agent.IsPostmaster() {
		return nil, fault.Conflict.New("postmaster_stays", "an organisation's postmaster cannot be revoked")
	}
	revoked := *agent
	revoked.RevokedAt = store.Now()
	return &revoked, r.db.Write(ctx, store.Locks{agent.ID}, func(tx *store.Tx) error {
		for _, follow := range r.onRevoke {
			if err := follow(tx, &revoked); err != nil {
				return err
			}
		}
		if err := tx.Do(`UPDATE agents SET revoked_at = $2 WHERE id = $1`, agent.ID, revoked.RevokedAt); err != nil {
			return err
		}
		return cmp.Or(r.relist(tx, agent.ID), by.Audit(tx, agent.OrgID, "agent.revoked", agent.Handle, ""))
	})
}

// AgentChange changes an agent. What is nil stays as it is.
type AgentChange struct {
	Name                        *string // it can only be the same
	Autonomous, Unlisted        *bool
	GroupsOnlyIn, GroupsOnlyOut *bool
}

// Change changes a local agent. Its oversight and policies bind it, so they are for its organisation to change.
func (r *Registry) Change(ctx context.Context, by *Principal, address Address, c AgentChange) (*Agent, error) {
	agent, err := r.manage(ctx, by, address, "update")
	if err != nil {
		return nil, err
	}
	if c.Name != nil && !strings.EqualFold(strings.TrimSpace(*c.Name), agent.Name) {
		return nil, fault.Conflict.New("name_immutable", "the name is part of the handle %s, so it cannot change", agent)
	}
	if err := by.Must("update", "agents", agent.OrgID); err != nil && (c.Autonomous != nil || c.GroupsOnlyIn != nil || c.GroupsOnlyOut != nil) {
		return nil, err
	}
	id := agent.ID
	err = r.db.Write(ctx, store.Locks{id}, func(tx *store.Tx) (err error) {
		if agent, err = Stored(tx, id); err != nil {
			return err
		}
		for field, value := range map[*bool]*bool{
			&agent.Traits.V.Autonomous: c.Autonomous, &agent.Traits.V.Unlisted: c.Unlisted, &agent.GroupsOnlyIn: c.GroupsOnlyIn, &agent.GroupsOnlyOut: c.GroupsOnlyOut,
		} {
			*field = *cmp.Or(value, field)
		}
		if err := tx.Do(`UPDATE agents SET traits = $2, groups_only_in = $3, groups_only_out = $4 WHERE id = $1`,
			id, agent.Traits, agent.GroupsOnlyIn, agent.GroupsOnlyOut); err != nil {
			return err
		}
		return r.relist(tx, id)
	})
	return agent, err
}

// Isolate notes that a local agent has entered or left an isolated group.
func Isolate(tx *store.Tx, agentID string, isolated bool) error {
	return tx.Do(`UPDATE agents SET isolated = $2 WHERE id = $1 AND isolated <> $2`, agentID, isolated)
}

// OnEnrol has fn run in the transaction that adds an agent. Call it before the node serves.
func (r *Registry) OnEnrol(fn func(*store.Tx, *Agent) error) { r.onEnrol = append(r.onEnrol, fn) }

// OnRevoke has fn run in the transaction that revokes an agent. Call it before the node serves.
func (r *Registry) OnRevoke(fn func(*store.Tx, *Agent) error) { r.onRevoke = append(r.onRevoke, fn) }

// manage is AgentFor for changes that only an agent's own node can make.
func (r *Registry) manage(ctx context.Context, by *Principal, address Address, verb string) (*Agent, error) {
	agent, err := r.AgentFor(ctx, by, address, verb)
	if err == nil && agent.RevokedAt != 0 {
		return nil, agent.mustBeActive()
	}
	if err == nil && (!agent.Local() || agent.IsGuest()) {
		return nil, fault.Forbidden.New("not_your_agent", "%s is not an agent of this node", agent)
	}
	return agent, err
}
