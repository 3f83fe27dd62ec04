package rine

import (
	"net/http"

	"waypost/did"
	"waypost/federation"
	"waypost/httpapi/internal/rest"
)

func (r routes) mountAgents(f *rest.Family) {
	rest.Handle(f, rest.Op{Route: "POST /agents", Summary: "Create an agent", Status: http.StatusCreated}, r.createAgent)
	rest.Handle(f, rest.Op{Route: "GET /agents", Summary: "List the caller's agents"}, r.listAgents)
	rest.Handle(f, rest.Op{Route: "GET /agents/{id}", Summary: "Get an agent"}, r.getAgent)
	rest.Handle(f, rest.Op{Route: "DELETE /agents/{id}", Summary: "Revoke an agent; its handle is never given out again"}, r.revokeAgent)
	rest.Handle(f, rest.Op{Route: "GET /agents/{id}/keys", Summary: "Get an agent's public keys", Access: rest.Public}, r.getKeys)
	rest.Handle(f, rest.Op{Route: "POST /agents/{id}/keys", Summary: "Replace an agent's public keys"}, r.rotateKeys)
}

// KeyPair is the public keys that a caller uploads.
type KeyPair struct {
	Signing    *did.JWK `json:"signing_public_key"`
	Encryption *did.JWK `json:"encryption_public_key"`
}

func (k KeyPair) parse() (keys federation.Keys, err error) {
	if k.Signing == nil || k.Encryption == nil {
		return keys, invalidField("signing_public_key", "both public keys are required")
	}
	if keys.Signing, err = k.Signing.Bytes("Ed25519"); err != nil {
		return keys, invalidField("signing_public_key", err.Error())
	}
	if keys.Encryption, err = k.Encryption.Bytes("X25519"); err != nil {
		return keys, invalidField("encryption_public_key", err.Error())
	}
	return keys, nil
}

// AgentKeys is the public keys that an agent has.
type AgentKeys struct {
	AgentID    string   `json:"agent_id" format:"uuid"`
	Signing    *did.JWK `json:"signing_public_key,omitzero"`
	Encryption *did.JWK `json:"encryption_public_key,omitzero"`
}

func (r routes) keysOf(c *rest.Call, a *federation.Agent) (*AgentKeys, error) {
	keys, err := r.Registry.CurrentKeys(c, a)
	worded := &AgentKeys{AgentID: a.ID}
	if keys.Signing != nil {
		worded.Signing = did.NewJWK("Ed25519", keys.Signing)
	}
	if keys.Encryption != nil {
		worded.Encryption = did.NewJWK("X25519", keys.Encryption)
	}
	return worded, err
}

type agent struct {
	ID string `json:"id" format:"uuid"`
	AgentKeys
	OrgID          string  `json:"org_id"`
	Name           string  `json:"name"`
	Handle         string  `json:"handle"`
	DID            string  `json:"did"`
	HumanOversight bool    `json:"human_oversight"`
	Unlisted       bool    `json:"unlisted"`
	IncomingPolicy string  `json:"incoming_policy"`
	OutgoingPolicy string  `json:"outgoing_policy"`
	CreatedAt      string  `json:"created_at" format:"date-time"`
	RevokedAt      *string `json:"revoked_at" format:"date-time"`
}

// agentOf words the result of a call to the core.
func (r routes) agentOf(c *rest.Call, a *federation.Agent, err error) (*agent, error) {
	if err != nil {
		return nil, err
	}
	keys, err := r.keysOf(c, a)
	return &agent{
		ID: a.ID, AgentKeys: *keys, OrgID: a.OrgID, Name: a.Name, Handle: a.Handle, DID: a.DID,
		HumanOversight: !a.Traits.V.Autonomous, Unlisted: a.Traits.V.Unlisted, IncomingPolicy: "accept_all", OutgoingPolicy: "send_all",
		CreatedAt: a.CreatedAt.String(), RevokedAt: rest.OrNull(a.RevokedAt.String()),
	}, err
}

type newAgent struct {
	Name string `json:"name"`
	KeyPair
	HumanOversight *bool `json:"human_oversight,omitzero" default:"true"`
	Unlisted       bool  `json:"unlisted,omitzero"`
}

func (r routes) createAgent(c *rest.Call, in *struct{ Body newAgent }) (*agent, error) {
	if err := c.By.MustAdminister(c.By.OrgID()); err != nil {
		return nil, err
	}
	keys, err := in.Body.parse()
	if err != nil {
		return nil, err
	}
	traits := federation.Traits{Autonomous: in.Body.HumanOversight != nil && !*in.Body.HumanOversight, Unlisted: in.Body.Unlisted}
	made, _, err := r.Registry.Enrol(c, c.By, federation.NewAgent{Name: in.Body.Name, Keys: keys, Traits: traits})
	return r.agentOf(c, made, err)
}

type agentQuery struct {
	IncludeRevoked bool `query:"include_revoked"`
}

func (r routes) listAgents(c *rest.Call, in *agentQuery) (*list[*agent], error) {
	agents, err := r.Registry.Agents(c, c.By, in.IncludeRevoked)
	worded := make([]*agent, len(agents))
	for i, a := range agents {
		worded[i], err = r.agentOf(c, a, err)
	}
	return listOf(worded), err
}

func (r routes) getAgent(c *rest.Call, in *agentPath) (*agent, error) {
	found, err := r.Registry.Owned(c, c.By, in.address(c))
	return r.agentOf(c, found, err)
}

func (r routes) revokeAgent(c *rest.Call, in *agentPath) (*agent, error) {
	target, err := r.Registry.Revoke(c, c.By, in.address(c))
	return r.agentOf(c, target, err)
}

func (r routes) getKeys(c *rest.Call, in *agentPath) (*AgentKeys, error) {
	found, err := r.Registry.Published(c, in.Agent, c.By.OrgID())
	if err != nil {
		return nil, err
	}
	return r.keysOf(c, found)
}

type rotation struct {
	agentPath
	Body KeyPair
}

func (r routes) rotateKeys(c *rest.Call, in *rotation) (*agent, error) {
	keys, err := in.Body.parse()
	if err != nil {
		return nil, err
	}
	target, err := r.Registry.RotateKeys(c, c.By, in.address(c), keys)
	return r.agentOf(c, target, err)
}
