package federation

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"waypost/did"
	"waypost/internal/fault"
	"waypost/internal/store"
)

const (
	// How long a shadow agent's row is believed before its document is read again.
	shadowLifetime = 5 * time.Minute
	// How long a sender waits for that reading before going on with the row.
	refreshPatience = 300 * time.Millisecond

	strangerLookupRate  = 20 // a second
	strangerLookupBurst = 200
)

// Resolve returns the active agent at an address, asking its domain if it is remote.
// An agent that this node has dealt with stays reachable while its domain is down.
func (r *Registry) Resolve(ctx context.Context, by *Principal, address Address) (*Agent, error) {
	known, err := r.Find(ctx, address, by.OrgID())
	if err != nil && !fault.Is(err, fault.NotFound) {
		return nil, err
	}
	if known == nil {
		return r.resolveUnknown(ctx, by, address)
	}
	// A stranger must not learn, by trying UUIDs, whom this node has dealt with.
	if _, named := address.domain(); known.IsGuest() || (by.Anonymous() && !known.Local() && !named) {
		return nil, agentNotFound(address)
	}
	return r.recheck(ctx, known, address)
}

// Recheck returns a stored agent as it is now, if it can still be written to.
func (r *Registry) Recheck(ctx context.Context, known *Agent) (*Agent, error) {
	return r.recheck(ctx, known, Address{})
}

// recheck asks again by handle if that is how the agent was named: the handle may have a new owner.
func (r *Registry) recheck(ctx context.Context, known *Agent, address Address) (*Agent, error) {
	if known.DID == "" {
		return nil, fault.Gone.New("agent_erased", "the agent %s has been erased", known)
	}
	if !known.Active() {
		return nil, agentNotFound(known)
	}
	if known.Local() {
		return known, nil
	}
	if !known.fresh() {
		if !address.isHandle() {
			address = AddressOf(known.Web())
		}
		brief, cancel := context.WithTimeout(ctx, refreshPatience)
		defer cancel()
		current, err := r.discover(brief, address, time.Time{})
		if err == nil {
			return current, r.update(ctx, current)
		}
		if !fault.From(err).Passing() {
			return nil, err
		}
	}
	return known, r.mustNotBeBlocked(ctx, known.hosts()...)
}

func (r *Registry) resolveUnknown(ctx context.Context, by *Principal, address Address) (*Agent, error) {
	address, err := r.recognise(ctx, by, address)
	if err != nil {
		return nil, err
	}
	if foreign, err := r.foreign(ctx, address); err != nil {
		return nil, err
	} else if !foreign {
		return nil, agentNotFound(address)
	}
	if by.stranger() && !r.fingers.Has(address) && !r.documents.Remembers(address.web) {
		if err := r.spendOnStranger(); err != nil {
			return nil, err
		}
	}
	return r.discover(ctx, address, time.Time{})
}

// foreign reports whether an address names a domain that is not this node's.
func (r *Registry) foreign(ctx context.Context, address Address) (bool, error) {
	domain, named := address.domain()
	if !named || address.host == r.config.Handles {
		return false, nil
	}
	org, err := r.OrgAt(ctx, domain)
	return org == nil, err
}

func (r *Registry) spendOnStranger() error {
	if r.strangers.Allow() {
		return nil
	}
	return fault.Limited.New("too_many_lookups", "this node is looking up too many strangers; try again shortly").After(time.Second)
}

func (a *Agent) fresh() bool { return store.Now().Sub(a.CheckedAt) < shadowLifetime }

// discover reads a remote agent's published records. With doubt set, it prefers
// a document fetched after that moment.
func (r *Registry) discover(ctx context.Context, address Address, doubt time.Time) (*Agent, error) {
	unresolved := func(err error) (*Agent, error) {
		return nil, lookupFault(err, address, fault.NotFound, "agent_not_found")
	}
	web := address.web
	if address.isHandle() {
		err := r.mustNotBeBlocked(ctx, address.host)
		if err != nil {
			return nil, err
		}
		if web, err = r.fingers.Get(ctx, address); err != nil {
			return unresolved(err)
		}
	}
	if foreign, err := r.foreign(ctx, AddressOf(web)); err != nil {
		return nil, err
	} else if !foreign {
		return unresolved(fmt.Errorf("%w: it claims a DID of this node", did.ErrInvalid))
	}
	if err := r.mustNotBeBlocked(ctx, web.Host()); err != nil {
		return nil, err
	}
	doc, err := r.documents.Refresh(ctx, web, doubt)
	if err != nil {
		return unresolved(err)
	}
	agent := &Agent{ID: web.UUID(), DID: web.String(), CreatedAt: store.Now(), CheckedAt: store.Now(), unsaved: true, keys: new(keysIn(doc))}
	if node, err := did.ParseWeb(doc.Endpoint(serviceNode)); err == nil && node != r.NodeDID() {
		agent.Node = node.String()
	}
	claimed := claimedHandles(doc)
	switch {
	case address.isHandle() && !slices.Contains(claimed, address):
		return unresolved(fmt.Errorf("%w: the document of %s does not name that handle back", did.ErrInvalid, web))
	case address.isHandle():
		agent.Handle, agent.Name = address.String(), address.name
	case len(claimed) > 0:
		if err := r.confirmHandle(ctx, agent, claimed[0]); err != nil {
			return nil, err
		}
	}
	return agent, r.mustNotBeBlocked(ctx, agent.hosts()...)
}

func claimedHandles(doc *did.Document) []Address {
	var handles []Address
	for _, name := range doc.AlsoKnownAs {
		if address, _ := ParseAddress(name); strings.HasPrefix(name, "acct:") && address.isHandle() {
			handles = append(handles, address)
		}
	}
	return handles
}

// confirmHandle gives an agent the handle that its document claims, if that
// handle's domain agrees. While the domain cannot be asked, what was known stands.
func (r *Registry) confirmHandle(ctx context.Context, agent *Agent, handle Address) error {
	if foreign, err := r.foreign(ctx, handle); err != nil || !foreign {
		return err
	}
	if err := r.mustNotBeBlocked(ctx, handle.host); err != nil {
		return err
	}
	named, err := r.fingers.Get(ctx, handle)
	confirmed := err == nil && named.String() == agent.DID
	if err != nil && !errors.Is(err, did.ErrAbsent) && !errors.Is(err, did.ErrInvalid) {
		agent.CheckedAt = store.Now().Add(5*time.Second - shadowLifetime) // ask again soon
		confirmed, err = store.Exists(r.db.Read(ctx), `SELECT 1 FROM agents WHERE id = $1 AND handle = $2`, agent.ID, handle.String())
		if err != nil {
			return err
		}
	}
	if confirmed {
		agent.Handle, agent.Name = handle.String(), handle.name
	}
	return nil
}

// lookupFault words a failed lookup: as the given kind if it is final, otherwise as a fault that may pass.
func lookupFault(err error, subject fmt.Stringer, final fault.Kind, code string) error {
	if errors.Is(err, did.ErrAbsent) || errors.Is(err, did.ErrInvalid) {
		return final.New(code, "cannot look up %s: %v", subject, err)
	}
	if !errors.Is(err, did.ErrUnreachable) {
		return err
	}
	return fault.Unavailable.New("peer_unreachable", "cannot look up %s just now: %v", subject, err).After(5 * time.Second)
}

// resolveSigner returns the agent that has proven a DID, from a document no older than its row allows.
func (r *Registry) resolveSigner(ctx context.Context, web did.Web, proof *signer) (*Agent, error) {
	known, err := r.ByID(ctx, web.UUID())
	switch {
	case err != nil && !fault.Is(err, fault.NotFound):
		return nil, err
	case known != nil && known.Local():
		return known, nil
	case known != nil && known.fresh():
		known.proof = proof
		return known, r.mustNotBeBlocked(ctx, known.hosts()...)
	case known == nil && !r.documents.Remembers(web):
		if err := r.spendOnStranger(); err != nil {
			return nil, err
		}
	}
	return r.rediscover(ctx, web, proof, time.Time{})
}

func (r *Registry) rediscover(ctx context.Context, web did.Web, proof *signer, doubt time.Time) (*Agent, error) {
	agent, err := r.discover(ctx, AddressOf(web), doubt)
	if err != nil {
		return nil, err
	}
	agent.proof = proof
	return agent, r.update(ctx, agent)
}

// AgentOf returns the agent with the given DID, if its document lets peer speak for it.
func (r *Registry) AgentOf(ctx context.Context, peer *Peer, web did.Web) (*Agent, error) {
	began := time.Now()
	agent, err := r.resolveSigner(ctx, web, peer.proof)
	if err == nil && !agent.Local() && agent.Node != peer.DID.String() {
		agent, err = r.rediscover(ctx, web, peer.proof, began) // it may have moved there since
	}
	switch {
	case fault.Is(err, fault.NotFound):
		return nil, fault.Forbidden.New("not_your_agent", "%s may not speak for %s: %v", peer.DID, web, err)
	case err == nil && agent.Node != peer.DID.String():
		return nil, fault.Forbidden.New("not_your_agent", "%s may not speak for %s, whose document does not name it", peer.DID, web)
	}
	return agent, err
}

// FormerAgentOf is AgentOf, but is content with what this node last knew. A node
// must be able to report on an agent whose document it has withdrawn.
func (r *Registry) FormerAgentOf(ctx context.Context, peer *Peer, web did.Web) (*Agent, error) {
	if known, err := r.ByID(ctx, web.UUID()); err == nil && known.Node == peer.DID.String() {
		return known, r.mustNotBeBlocked(ctx, known.hosts()...)
	}
	return r.AgentOf(ctx, peer, web)
}

// InboxOf returns the URL at which a node takes batches. It is read from the
// node's own document, so no agent's document can divert another's messages.
func (r *Registry) InboxOf(ctx context.Context, node did.Web) (string, error) {
	return r.nodeEndpoint(ctx, node, serviceInbox)
}

// HomeOf returns the URL at which a node takes proposals for what it is the home of.
func (r *Registry) HomeOf(ctx context.Context, node did.Web) (string, error) {
	return r.nodeEndpoint(ctx, node, serviceHome)
}

// FilesOf returns the URL under which a node takes the chunks of files.
func (r *Registry) FilesOf(ctx context.Context, node did.Web) (string, error) {
	return r.nodeEndpoint(ctx, node, serviceFiles)
}

func (r *Registry) nodeEndpoint(ctx context.Context, node did.Web, serviceType string) (string, error) {
	if err := r.mustNotBeBlocked(ctx, node.Host()); err != nil {
		return "", err
	}
	return r.endpoint(ctx, node, serviceType)
}

// CardOf returns the URL of a remote agent's A2A card.
func (r *Registry) CardOf(ctx context.Context, agent did.Web) (string, error) {
	return r.endpoint(ctx, agent, serviceCard)
}

func (r *Registry) endpoint(ctx context.Context, id did.Web, serviceType string) (string, error) {
	doc, err := r.documents.Resolve(ctx, id)
	if err == nil && doc.Endpoint(serviceType) == "" {
		err = fmt.Errorf("%w: its document has no %s service", did.ErrInvalid, serviceType)
	}
	if err != nil {
		return "", lookupFault(err, id, fault.NotFound, "service_not_found")
	}
	return doc.Endpoint(serviceType), nil
}
