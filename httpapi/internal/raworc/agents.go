package raworc

import (
	"net/http"

	"waypost/httpapi/internal/rest"
	"waypost/internal/fault"
	"waypost/relay/session"
)

func (r routes) mountAgents(f *rest.Family) {
	const agents = prefix + "/agents"
	rest.Handle(f, rest.Op{Route: "GET" + agents, Summary: "List active agents with their definitions"}, r.agents)
	rest.Handle(f, rest.Op{Route: "POST" + agents, Summary: "Add an agent with a definition"}, r.define)
	rest.Handle(f, rest.Op{Route: "GET" + agents + "/{id}", Summary: "Get an agent by id or name"}, func(c *rest.Call, in *idPath) (*agent, error) {
		d, err := r.Sessions.Definition(c, c.By, in.ID, "get")
		return r.agentOf(c, d, err)
	})
	rest.Handle(f, rest.Op{Route: "PUT" + agents + "/{id}", Summary: "Change an agent's definition"}, r.redefine)
	rest.Handle(f, rest.Op{Route: "DELETE" + agents + "/{id}", Summary: "Make an agent inactive", Status: http.StatusNoContent}, r.deactivate)
}

type agent struct {
	ID        string  `json:"id" format:"uuid"`
	Name      string  `json:"name"`
	Handle    string  `json:"handle"`
	Namespace *string `json:"namespace"`
	session.Definition
	Active    bool   `json:"active"`
	CreatedAt string `json:"created_at" format:"date-time"`
	UpdatedAt string `json:"updated_at" format:"date-time"`
	APIKey    string `json:"api_key,omitzero" doc:"For waypost connect; shown only when the agent is added."`
}

func (r routes) agentOf(c *rest.Call, d *session.Defined, err error) (*agent, error) {
	if err != nil {
		return nil, err
	}
	return &agent{
		ID: d.AgentID, Name: d.Name, Handle: d.Agent.Handle, Namespace: r.namespaceOf(c, d.OrgID), Definition: d.Body.V, Active: d.Active,
		CreatedAt: d.Agent.CreatedAt.String(), UpdatedAt: d.UpdatedAt.String(),
	}, nil
}

type namespaceQuery struct {
	Namespace string `query:"namespace"`
}

func (r routes) agents(c *rest.Call, in *namespaceQuery) (*[]*agent, error) {
	found, err := r.Sessions.Definitions(c, c.By, in.Namespace)
	return new(rest.Map(found, func(d *session.Defined) *agent { worded, _ := r.agentOf(c, d, nil); return worded })), err
}

type newAgent struct {
	Name      string `json:"name"`
	Namespace string `json:"namespace,omitzero"`
	session.Definition
}

func (r routes) define(c *rest.Call, in *struct{ Body newAgent }) (*agent, error) {
	if b := in.Body; b.Instructions == nil || b.Model == nil {
		return nil, fault.Invalid.New("invalid_field", "instructions and model are required")
	}
	d, key, err := r.Sessions.Define(c, c.By, in.Body.Namespace, in.Body.Name, in.Body.Definition)
	worded, err := r.agentOf(c, d, err)
	if err == nil {
		worded.APIKey = key
	}
	return worded, err
}

type agentChange struct {
	Name   *string `json:"name,omitzero" doc:"Its handle stays."`
	Active *bool   `json:"active,omitzero"`
	session.Definition
}

type agentChangeInput struct {
	idPath
	Body agentChange
}

func (r routes) redefine(c *rest.Call, in *agentChangeInput) (*agent, error) {
	d, err := r.Sessions.Definition(c, c.By, in.ID, "update")
	if err == nil {
		d, err = r.Sessions.Redefine(c, d, in.Body.Name, in.Body.Active, in.Body.Definition)
	}
	return r.agentOf(c, d, err)
}

func (r routes) deactivate(c *rest.Call, in *idPath) (*rest.None, error) {
	d, err := r.Sessions.Definition(c, c.By, in.ID, "delete")
	if err == nil {
		_, err = r.Sessions.Redefine(c, d, nil, new(false), session.Definition{})
	}
	return nil, err
}
