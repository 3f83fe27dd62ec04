package wire

import "encoding/json"

// Card describes an agent and how to call it.
type Card struct {
	Name                 string                     `json:"name"`
	Description          string                     `json:"description"`
	Version              string                     `json:"version"`
	Provider             *Provider                  `json:"provider,omitzero"`
	DocumentationURL     string                     `json:"documentationUrl,omitzero"`
	IconURL              string                     `json:"iconUrl,omitzero"`
	SupportedInterfaces  []Interface                `json:"supportedInterfaces"`
	Capabilities         Capabilities               `json:"capabilities"`
	SecuritySchemes      map[string]json.RawMessage `json:"securitySchemes,omitzero"`
	SecurityRequirements []json.RawMessage          `json:"securityRequirements,omitzero"`
	DefaultInputModes    []string                   `json:"defaultInputModes"`
	DefaultOutputModes   []string                   `json:"defaultOutputModes"`
	Skills               []Skill                    `json:"skills"`
	Signatures           []Signature                `json:"signatures,omitzero"`
}

// Provider is the organisation behind an agent.
type Provider struct {
	Organization string `json:"organization,omitzero"`
	URL          string `json:"url,omitzero"`
}

// Interface is one way to call an agent.
type Interface struct {
	URL             string `json:"url"`
	ProtocolBinding string `json:"protocolBinding"`
	ProtocolVersion string `json:"protocolVersion"`
	Tenant          string `json:"tenant,omitzero"`
}

// Capabilities lists the optional parts of A2A that an agent supports.
type Capabilities struct {
	Streaming         bool        `json:"streaming" required:"false"`
	PushNotifications bool        `json:"pushNotifications" required:"false"`
	ExtendedAgentCard bool        `json:"extendedAgentCard,omitzero"`
	Extensions        []Extension `json:"extensions,omitempty"`
}

// Extension is an addition to A2A that an agent supports.
type Extension struct {
	URI         string          `json:"uri"`
	Description string          `json:"description,omitzero"`
	Required    bool            `json:"required,omitzero"`
	Params      json.RawMessage `json:"params,omitempty"`
}

// Signature is a detached JWS over a card.
type Signature struct {
	Protected string `json:"protected"`
	Signature string `json:"signature"`
}

// Skill is something that an agent can do.
type Skill struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	Description string   `json:"description"`
	Tags        []string `json:"tags,omitempty"`
	Examples    []string `json:"examples,omitempty"`
	InputModes  []string `json:"inputModes,omitempty"`
	OutputModes []string `json:"outputModes,omitempty"`
}
