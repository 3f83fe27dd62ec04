package federation

import (
	"context"
	"fmt"

	"waypost/did"
	"waypost/internal/store"
)

// InboxPath is where a node takes batches from other nodes.
const InboxPath = "/federation/v1/inbox"

// HomePath is where a node takes proposals from other nodes.
const HomePath = "/federation/v1/home"

// FilesPath is where a node takes the chunks of files from other nodes.
const FilesPath = "/federation/v1/files"

// Service types in DID documents.
const (
	serviceNode  = "WaypostNode"
	serviceInbox = "WaypostInbox"
	serviceHome  = "WaypostHome"
	serviceFiles = "WaypostFiles"
	serviceCard  = "A2AAgentCard"
	serviceADMP  = "ADMPInbox"
)

// Published returns the agent at an address if it is one that this node publishes.
func (r *Registry) Published(ctx context.Context, address Address, orgID string) (*Agent, error) {
	agent, err := r.Find(ctx, address, orgID)
	if err == nil && (!agent.Local() || !agent.Active() || agent.IsGuest()) {
		return nil, agentNotFound(address)
	}
	return agent, err
}

// A2AURL returns where a local agent is called over A2A.
func (a *Agent) A2AURL() string { return a.Web().Host().Origin() + "/a2a/" + a.Handle + "/" }

// cardURL returns where a local agent's A2A card is published.
func (a *Agent) cardURL() string { return a.A2AURL() + ".well-known/agent-card.json" }

// NodeDocument returns the node's own DID document.
func (r *Registry) NodeDocument(ctx context.Context) (*did.Document, error) {
	keys, err := keysWithin(r.db.Read(ctx), formerKeyLifetime)
	doc := &did.Document{ID: r.NodeDID(), Services: []did.Service{
		r.inboxService(), {Fragment: "home", Type: serviceHome, Endpoint: r.config.Domain.Origin() + HomePath},
		{Fragment: "files", Type: serviceFiles, Endpoint: r.config.Domain.Origin() + FilesPath},
	}}
	for i, key := range keys {
		list := &doc.Keys
		if i > 0 && store.Now().Sub(keys[i-1].CreatedAt) >= retiredKeyGrace {
			list = &doc.Former
		}
		*list = append(*list, did.Key{Fragment: keyFragment(key.Version), Public: key.public()})
	}
	return doc, err
}

func (r *Registry) inboxService() did.Service {
	return did.Service{Fragment: "inbox", Type: serviceInbox, Endpoint: r.config.Domain.Origin() + InboxPath}
}

// Document returns the DID document of an organisation's agent.
func (r *Registry) Document(ctx context.Context, org *Org, address Address) (*did.Document, error) {
	agent, err := r.Published(ctx, address, org.ID)
	if err != nil {
		return nil, err
	}
	if agent.OrgID != org.ID {
		return nil, agentNotFound(address)
	}
	keys, err := liveKeys(r.db.Read(ctx), agent.DID, signing)
	if err != nil {
		return nil, err
	}
	doc := &did.Document{ID: agent.Web(), AlsoKnownAs: []string{"acct:" + agent.Handle}, Services: []did.Service{
		{Fragment: "node", Type: serviceNode, Endpoint: r.NodeDID().String()},
		r.inboxService(),
		{Fragment: "card", Type: serviceCard, Endpoint: agent.cardURL()},
		{Fragment: "admp-inbox", Type: serviceADMP, Endpoint: org.Host().Origin() + "/api/agents/" + agent.Handle + "/messages"},
	}}
	for _, key := range keys {
		doc.Keys = append(doc.Keys, did.Key{Fragment: keyFragment(key.Version), Public: key.Material})
	}
	current, err := r.CurrentKeys(ctx, agent)
	for i, key := range current.Former {
		doc.Former = append(doc.Former, did.Key{Fragment: fmt.Sprint("former-", i+1), Public: key})
	}
	doc.Agreement, doc.Encapsulation = current.Encryption, current.PostQuantum
	return doc, err
}
