package admp

import (
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"strings"

	"github.com/google/uuid"

	"waypost/federation"
	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/internal/fault"
)

func (r routes) mountAgents(f *rest.Family) {
	rest.Handle(f, rest.Op{
		Route: "POST /api/agents/register", Summary: "Register an agent",
		Access: rest.Optional, Status: http.StatusCreated, Failure: "REGISTRATION_FAILED",
	}, r.register)
	rest.Handle(f, rest.Op{Route: "POST /api/agents/{agentId}/approve", Summary: "Approve a local or remote agent", Failure: "APPROVE_FAILED"},
		r.decide(federation.Approved))
	rest.Handle(f, rest.Op{Route: "POST /api/agents/{agentId}/reject", Summary: "Reject a local or remote agent", Failure: "REJECT_FAILED"},
		r.decide(federation.Rejected))
}

type registration struct {
	AgentID   string          `json:"agent_id,omitzero" doc:"By default agent-<uuid>."`
	AgentType string          `json:"agent_type,omitzero" maxLength:"255" default:"generic"`
	Metadata  json.RawMessage `json:"metadata,omitzero"`
	PublicKey string          `json:"public_key,omitzero" doc:"An Ed25519 key in base64. Without it the node makes a pair."`
	TenantID  string          `json:"tenant_id,omitzero"`

	Seed       string `json:"seed,omitzero" hidden:"true"`
	WebhookURL string `json:"webhook_url,omitzero" hidden:"true"`
}

type registered struct {
	AgentID    string  `json:"agent_id"`
	AgentType  string  `json:"agent_type"`
	Handle     string  `json:"handle"`
	DID        string  `json:"did"`
	PublicKey  string  `json:"public_key"`
	SecretKey  string  `json:"secret_key,omitzero" doc:"Shown only here; the node does not keep it."`
	Mode       string  `json:"registration_mode" enum:"legacy,import"`
	Status     string  `json:"registration_status" enum:"approved,pending"`
	KeyVersion int     `json:"key_version"`
	Tier       string  `json:"verification_tier"`
	TenantID   *string `json:"tenant_id"`
}

func (r routes) register(c *rest.Call, in *struct{ Body registration }) (*registered, error) {
	body := &in.Body
	if body.Seed != "" || body.WebhookURL != "" {
		return nil, fault.Invalid.New("unsupported", "this node does not support seed or webhook_url")
	}
	out := &registered{
		AgentID: cmp.Or(strings.TrimSpace(body.AgentID), "agent-"+uuid.NewString()), AgentType: cmp.Or(body.AgentType, "generic"),
		Mode: "import", KeyVersion: 1, Tier: "unverified", TenantID: rest.OrNull(body.TenantID),
	}
	public, err := codec.Base64(body.PublicKey)
	if err != nil {
		return nil, fault.Invalid.New("invalid_key", "public_key must be base64")
	}
	if body.PublicKey == "" {
		var private ed25519.PrivateKey
		if public, private, err = ed25519.GenerateKey(nil); err != nil {
			return nil, err
		}
		out.Mode, out.SecretKey = "legacy", base64.StdEncoding.EncodeToString(private)
	}
	agent, _, err := r.Registry.Enrol(c, c.By, federation.NewAgent{
		Org: body.TenantID, Alias: out.AgentID, Applicant: true, A2A: true, Keys: federation.Keys{Signing: public},
		Traits: federation.Traits{Type: out.AgentType, Metadata: codec.NilIfNull(body.Metadata)},
	})
	if err != nil {
		return nil, err
	}
	out.Handle, out.DID, out.Status, out.PublicKey = agent.Handle, agent.DID, string(agent.Standing), base64.StdEncoding.EncodeToString(public)
	return out, nil
}

type decision struct {
	Reason   string `json:"reason,omitzero" maxLength:"500" doc:"A rejected agent is told it."`
	TenantID string `json:"tenant_id,omitzero" doc:"The organisation that decides; by default the one that the agent wrote to."`
}

type decisionInput struct {
	agentPath
	Body decision
}

type decided struct {
	AgentID  string `json:"agent_id"`
	Handle   string `json:"handle"`
	DID      string `json:"did"`
	Status   string `json:"registration_status" enum:"approved,rejected"`
	TenantID string `json:"tenant_id" doc:"The organisation that has decided."`
	Reason   string `json:"rejection_reason,omitzero"`
}

func (r routes) decide(standing federation.Standing) func(*rest.Call, *decisionInput) (*decided, error) {
	return func(c *rest.Call, in *decisionInput) (*decided, error) {
		d := federation.Decision{Agent: in.Agent, Org: in.Body.TenantID, Standing: standing}
		if standing == federation.Rejected {
			d.Reason = in.Body.Reason
		}
		made, err := r.Relay.Gate.Decide(c, c.By, d)
		if err != nil {
			return nil, err
		}
		agent := made.Agent
		return &decided{
			AgentID: idOf(agent, c.By.OrgID()), Handle: agent.Handle, DID: agent.DID, TenantID: made.Org.Slug, Status: string(standing), Reason: d.Reason,
		}, nil
	}
}

// idOf returns the shortest name that means an agent within an organisation.
func idOf(agent *federation.Agent, orgID string) string {
	if agent.OrgID == orgID {
		return cmp.Or(agent.Alias, agent.Name)
	}
	return agent.String()
}
