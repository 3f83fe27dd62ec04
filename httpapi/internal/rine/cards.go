package rine

import (
	"encoding/json"
	"net/http"

	"waypost/a2a/wire"
	"waypost/federation"
	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
)

func (r routes) mountCards(f *rest.Family) {
	rest.Handle(f, rest.Op{Route: "PUT /agents/{id}/card", Summary: "Store an agent's card"}, r.putCard)
	rest.Handle(f, rest.Op{Route: "GET /agents/{id}/card", Summary: "Get an agent's stored card", Access: rest.Public}, r.getCard)
	rest.Handle(f, rest.Op{Route: "DELETE /agents/{id}/card", Summary: "Remove an agent's card and disable A2A", Status: http.StatusNoContent}, r.dropCard)
	rest.Handle(f, rest.Op{Route: "PATCH /agents/{id}/a2a", Summary: "Change whose A2A tasks an agent takes"}, r.changeA2A)
}

// CardText is what an agent says of itself. A2A's card is made from it.
type CardText struct {
	Name               string                     `json:"name" minLength:"1" maxLength:"500"`
	Description        string                     `json:"description" maxLength:"5000"`
	Version            string                     `json:"version,omitzero"`
	Provider           *wire.Provider             `json:"provider,omitzero"`
	DocumentationURL   string                     `json:"documentationUrl,omitzero"`
	IconURL            string                     `json:"iconUrl,omitzero"`
	Capabilities       *wire.Capabilities         `json:"capabilities,omitzero"`
	DefaultInputModes  []string                   `json:"defaultInputModes,omitzero"`
	DefaultOutputModes []string                   `json:"defaultOutputModes,omitzero"`
	Skills             []wire.Skill               `json:"skills,omitzero"`
	Rine               map[string]json.RawMessage `json:"rine,omitzero" doc:"Its a2a_ fields are those of PATCH /agents/{id}/a2a."`
	Public             bool                       `json:"is_public" required:"false"`
}

type newCard struct {
	CardText
	SecuritySchemes json.RawMessage `json:"securitySchemes,omitzero" hidden:"true"`
	Security        json.RawMessage `json:"security,omitzero" hidden:"true"`
}

type cardInput struct {
	agentPath
	Body newCard
}

type card struct {
	ID      string `json:"id" format:"uuid"`
	AgentID string `json:"agent_id" format:"uuid"`
	CardText
	CreatedAt string `json:"created_at" format:"date-time"`
	UpdatedAt string `json:"updated_at" format:"date-time"`
}

func (r routes) putCard(c *rest.Call, in *cardInput) (*card, error) {
	if codec.Kind(in.Body.SecuritySchemes) != 0 || codec.Kind(in.Body.Security) != 0 {
		return nil, invalidField("securitySchemes", "the node sets this and security itself")
	}
	var change federation.A2AChange
	if err := codec.Unmarshal(codec.Must(in.Body.Rine), &change); err != nil {
		return nil, err
	}
	owner, err := r.Registry.Describe(c, c.By, in.address(c), change, codec.Must(in.Body.CardText))
	if err != nil {
		return nil, err
	}
	return r.cardOf(c, owner)
}

func (r routes) getCard(c *rest.Call, in *agentPath) (*card, error) {
	owner, err := r.Registry.Published(c, in.Agent, c.By.OrgID())
	if err != nil {
		return nil, err
	}
	return r.cardOf(c, owner)
}

func (r routes) cardOf(c *rest.Call, owner *federation.Agent) (*card, error) {
	stored, err := r.Registry.Card(c, owner)
	if err != nil {
		return nil, err
	}
	if stored == nil {
		return nil, federation.NoCard(owner)
	}
	worded := &card{ID: owner.ID, AgentID: owner.ID, CreatedAt: stored.CreatedAt.String(), UpdatedAt: stored.UpdatedAt.String()}
	if err := codec.Unmarshal(stored.Body, &worded.CardText); err != nil {
		return nil, err
	}
	// What the node knows outranks what the card says.
	known := codec.Must(struct {
		AgentID string `json:"agent_id"`
		OrgID   string `json:"org_id"`
		Handle  string `json:"handle"`
		A2ASettings
	}{owner.ID, owner.OrgID, owner.Handle, settingsOf(owner)})
	return worded, codec.Unmarshal(known, &worded.Rine)
}

func (r routes) dropCard(c *rest.Call, in *agentPath) (*rest.None, error) {
	return nil, r.Registry.DropCard(c, c.By, in.address(c))
}

// A2ASettings says whose A2A tasks an agent takes.
type A2ASettings struct {
	Enabled   bool    `json:"a2a_enabled"`
	Cleartext bool    `json:"a2a_accept_cleartext"`
	Anonymous bool    `json:"a2a_anonymous"`
	Endpoint  *string `json:"a2a_endpoint"`
}

func settingsOf(a *federation.Agent) A2ASettings {
	settings := A2ASettings{Enabled: a.A2AEnabled, Cleartext: a.A2ACleartext, Anonymous: a.A2AAnonymous}
	if a.A2AEnabled {
		settings.Endpoint = new(a.A2AURL())
	}
	return settings
}

type a2aChange struct {
	federation.A2AChange
	Front *bool `json:"front,omitzero" doc:"Show its card at /.well-known/agent-card.json. Needs the organisation's key."`
}

type a2aInput struct {
	agentPath
	Body a2aChange
}

type a2aState struct {
	A2ASettings
	Front bool `json:"front"`
}

func (r routes) changeA2A(c *rest.Call, in *a2aInput) (*a2aState, error) {
	if front := in.Body.Front; front != nil {
		if err := r.Registry.SetFront(c, c.By, in.address(c), *front); err != nil {
			return nil, err
		}
	}
	owner, err := r.Registry.Describe(c, c.By, in.address(c), in.Body.A2AChange, nil)
	if err != nil {
		return nil, err
	}
	front, err := r.Registry.IsFront(c, owner)
	return &a2aState{A2ASettings: settingsOf(owner), Front: front}, err
}
