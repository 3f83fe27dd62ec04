package federation

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"

	"github.com/uptrace/bun"

	"waypost/did"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
)

// Agent is a local agent, or the shadow of a remote one.
type Agent struct {
	bun.BaseModel `bun:"table:agents"`

	ID           string
	DID          string `bun:"did"`
	Handle       string // empty for a remote agent that has proven none
	OrgID        string // empty for a remote agent
	Name         string
	Alias        string   // the id that it registered with through ADMP
	Standing     Standing // of a local agent; a remote one has an admission for each organisation
	Node         string   // the DID of the other node that speaks for it, if one does
	CreatedAt    store.Time
	CheckedAt    store.Time // when a remote agent's document was last read
	RevokedAt    store.Time
	Traits       store.JSON[Traits]
	KeyDID       string `bun:"key_did"`        // the did:seed of a local agent's signing key
	FormerKeyDID string `bun:"former_key_did"` // and of the one before
	Reason       string // for which a local agent was rejected

	// Whose A2A tasks a local agent takes.
	A2AEnabled   bool `bun:"a2a_enabled"`
	A2ACleartext bool `bun:"a2a_cleartext"`
	A2AAnonymous bool `bun:"a2a_anonymous"`

	// Whom a local agent deals with. With any of these set, it is only those that it shares a group with.
	GroupsOnlyIn, GroupsOnlyOut bool
	Isolated                    bool // it is in a group that allows it no other dealings
	TrustedOnly                 bool // only those that it trusts may begin a conversation with it
	Wary                        bool // it has blocked a contact, or pinned one's key

	keys    *Keys   // those in the document that it was just found by
	unsaved bool    // it was found on the network and has no row yet
	proof   *signer // the signature by which it is known in this request
}

// Traits is what an agent says about itself.
type Traits struct {
	Type       string          `json:"type,omitzero"`
	Metadata   json.RawMessage `json:"metadata,omitzero"`
	Autonomous bool            `json:"autonomous,omitzero"` // it has no human oversight
	Unlisted   bool            `json:"unlisted,omitzero"`

	// Its node sets these.
	Mode       string      `json:"mode,omitzero"`
	Derivation *Derivation `json:"derivation,omitzero"`
	HandedKey  string      `json:"handed_key,omitzero"` // the did:seed of a key that the node has made for it
	Proofs     Proofs      `json:"proofs,omitzero"`
}

func (t *Traits) check() error {
	if len(t.Metadata)+len(t.Type) > maxTraitBytes {
		return fault.TooLarge.New("metadata_too_large", "an agent's metadata is limited to 16 KiB")
	}
	if !codec.ObjectOrAbsent(t.Metadata) {
		return fault.InvalidField("metadata", "must be an object")
	}
	return nil
}

// Local reports whether the agent belongs to an organisation of this node.
func (a *Agent) Local() bool { return a.OrgID != "" }

// Active reports whether the agent may send, receive and be looked up.
func (a *Agent) Active() bool { return !a.Local() || (a.Standing == Approved && a.RevokedAt == 0) }

// String returns the agent's handle, or its DID if it has none.
func (a *Agent) String() string { return cmp.Or(a.Handle, a.DID, a.ID) }

// Address returns an address that names the agent and no other.
func (a *Agent) Address() Address { return Address{id: a.ID} }

// Web returns the agent's DID.
func (a *Agent) Web() did.Web {
	web, _ := did.ParseWeb(a.DID) // it was parsed before it was stored
	return web
}

func agentNotFound(name any) *fault.Error {
	return fault.NotFound.New("agent_not_found", "this node knows no agent %s", name)
}

// ByID returns the stored agent with the given UUID.
func (r *Registry) ByID(ctx context.Context, id string) (*Agent, error) {
	return r.Find(ctx, Address{id: id}, "")
}

// Stored returns the agent with the given UUID, as db sees it.
func Stored(db store.Reader, id string) (*Agent, error) {
	return store.One[Agent](db, `WHERE id = $1`, id)
}

// Find returns the stored agent at an address, without using the network. A bare
// name is looked for in the given organisation first, and then among aliases.
func (r *Registry) Find(ctx context.Context, address Address, orgID string) (*Agent, error) {
	agents, err := r.candidates(ctx, address, orgID)
	if err != nil {
		return nil, err
	}
	if len(agents) == 0 {
		return nil, agentNotFound(address)
	}
	return agents[0], nil
}

// candidates returns each agent that an address may mean, the likeliest first.
func (r *Registry) candidates(ctx context.Context, address Address, orgID string) ([]*Agent, error) {
	db := r.db.Read(ctx)
	switch {
	case address.isHandle():
		return store.Cached[Agent](db, `WHERE handle = $1 AND handle <> ''`, address.String())
	case address.key != "":
		return store.Cached[Agent](db, `WHERE (key_did = $1 AND key_did <> '') OR (former_key_did = $1 AND former_key_did <> '')`, address.key)
	case address.Bare():
		org := r.home
		if orgID != "" && orgID != org.ID {
			var err error
			if org, err = r.org(db, orgID); err != nil {
				return nil, err
			}
		}
		return store.Cached[Agent](db, `WHERE (handle = $1 AND handle <> '') OR (lower(alias) = $2 AND alias <> '') ORDER BY handle = $1 DESC`,
			r.handle(address.name, org), address.name)
	}
	return store.Cached[Agent](db, `WHERE id = $1`, address.id)
}

// Agents returns the agents that a caller may act as, oldest first.
func (r *Registry) Agents(ctx context.Context, by *Principal, withRevoked bool) ([]*Agent, error) {
	if by.agent != nil {
		return []*Agent{by.agent}, nil
	}
	if err := by.Must("list", "agents", by.OrgID()); err != nil {
		return nil, err
	}
	return r.AgentsOf(ctx, by.OrgID(), withRevoked)
}

// AgentsOf returns an organisation's agents, or for "" every organisation's, oldest first.
func (r *Registry) AgentsOf(ctx context.Context, orgID string, withRevoked bool) ([]*Agent, error) {
	return store.All[Agent](r.db.Read(ctx), `WHERE org_id IN (SELECT id FROM orgs WHERE $1 IN ('', id)) AND ($2 OR revoked_at = 0) AND`+notPostmaster+
		`ORDER BY created_at, id`, orgID, withRevoked)
}

// ActAs returns the agent at an address if the caller may act as it. The zero
// address and "me" mean the caller's own agent, or its organisation's first.
func (r *Registry) ActAs(ctx context.Context, by *Principal, address Address) (*Agent, error) {
	agent, err := r.Owned(ctx, by, address)
	if err != nil {
		return nil, err
	}
	return agent, agent.mustBeActive()
}

// Local is ActAs for what only an agent's own node keeps.
func (r *Registry) Local(ctx context.Context, by *Principal, address Address) (*Agent, error) {
	agent, err := r.manage(ctx, by, address, "impersonate")
	if err != nil {
		return nil, err
	}
	return agent, agent.mustBeActive()
}

// Owned is ActAs, but also returns an agent that is pending, rejected or revoked.
func (r *Registry) Owned(ctx context.Context, by *Principal, address Address) (*Agent, error) {
	return r.AgentFor(ctx, by, address, "impersonate")
}

// AgentFor is Owned, but is content with a caller that may do some lesser thing to the agent.
func (r *Registry) AgentFor(ctx context.Context, by *Principal, address Address, verb string) (*Agent, error) {
	if err := by.MustBeKnown(); err != nil {
		return nil, err
	}
	own := address.own()
	if by.agent != nil && (own || address.Denotes(by.agent)) {
		return by.agent, nil
	}
	if by.issued != nil && by.issued.Target != "" {
		return r.assume(ctx, by, address)
	}
	if own {
		if err := by.Must(verb, "agents", by.OrgID()); err != nil {
			return nil, err
		}
		agent, err := store.One[Agent](r.db.Read(ctx),
			`WHERE org_id = $1 AND standing = 'approved' AND revoked_at = 0 AND`+notPostmaster+`ORDER BY created_at, id LIMIT 1`, by.OrgID())
		if errors.Is(err, store.ErrNotFound) {
			err = fault.NotFound.New("agent_not_found", "the organisation has no agent to act as; add one with: waypost agent add NAME")
		}
		return agent, err
	}
	agent, err := r.Find(ctx, address, by.OrgID())
	if err != nil {
		return nil, err
	}
	if !by.Owns(agent) && (!agent.Local() || !by.May(verb, "agents", agent.OrgID)) {
		return nil, fault.Forbidden.New("not_your_agent", "this credential may not act as %s", agent)
	}
	return agent, nil
}

func (a *Agent) mustBeActive() error {
	if a.RevokedAt != 0 {
		return fault.Gone.New("agent_revoked", "%s has been revoked", a)
	}
	if a.Active() {
		return nil
	}
	return (&admission{Standing: a.Standing, Reason: a.Reason}).refusal(a)
}
