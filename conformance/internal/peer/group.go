package peer

import (
	"fmt"
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"waypost/conformance/internal/protocol"
)

// Group is an open group whose home is a scripted node. It verifies each proposal and takes it.
// It sends nothing by itself: its methods return the items, for a check to post, spoil or leave out.
type Group struct {
	ID, Handle string

	home *Node

	mu        sync.Mutex
	header    protocol.Header
	members   []protocol.Member
	proposals []Proposed
	outage    http.HandlerFunc
}

// Proposed is a proposal that has come, and the JWS that it came in.
type Proposed struct {
	protocol.Proposal
	Signed string
}

// Name makes the site's domain name a node (HOME-2). The site must have a host of its own.
func (s *Site) Name(node string) {
	origin := protocol.Origin(s.Host)
	s.Serve(origin, Describe(protocol.Descriptor{Subject: origin, Aliases: []string{node}}))
}

// Found makes the node the home of one group, with a handle at a site and one of the node's agents as its admin.
func (n *Node) Found(at *Site, admin *Agent) *Group {
	now := time.Now().UnixMilli()
	g := &Group{Handle: "team@" + at.Host, home: n, members: []protocol.Member{{DID: admin.DID, Node: n.DID, Role: "admin", JoinedAt: now}}}
	g.header = protocol.Header{
		Kind: protocol.ThingGroup, Handle: g.Handle, CreatedAt: now, Revision: now, Profile: protocol.Profile{Policy: "open", Public: true, VoteHours: 72},
	}
	g.ID = g.header.DerivedID(n.DID)
	g.header.ID = g.ID
	at.Name(n.DID)
	n.Document.Services = append(n.Document.Services, protocol.Service{ID: "#home", Type: protocol.HomeService, Endpoint: n.Offer(g.receive)})
	n.Publish()
	return g
}

func (g *Group) receive(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(io.LimitReader(r.Body, protocol.MaxBatchBytes))
	if err != nil {
		return // the caller has gone
	}
	p, err := g.read(&protocol.Request{Method: r.Method, Host: g.home.Host, Target: r.RequestURI, Header: r.Header, Body: body})
	if err != nil {
		g.home.t.Errorf("the scripted peer got a bad proposal: %v", err)
		Fail(http.StatusForbidden, "bad_proposal")(w, r)
		return
	}
	g.decide(p)(w, r)
}

func (g *Group) read(r *protocol.Request) (p Proposed, err error) {
	if err := r.Verify(g.home.partner); err != nil {
		return p, err
	}
	var submission protocol.Submission
	if err := protocol.Decode(r.Body, &submission); err != nil {
		return p, err
	}
	p.Signed = submission.Signed
	if p.Proposal, err = protocol.OpenProposal(p.Signed, g.home.partner); err != nil {
		return p, fmt.Errorf("HOME-3: %w", err)
	}
	if !protocol.IsID(p.ID) || p.From == "" || p.Home != g.home.DID || p.Kind != protocol.ThingGroup || time.Since(p.At).Abs() > protocol.MaxSkew {
		return p, fmt.Errorf("HOME-3: it is %.400s", protocol.Encode(p.Proposal))
	}
	return p, nil
}

func (g *Group) decide(p Proposed) http.HandlerFunc {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.outage != nil {
		return g.outage
	}
	if reads := p.Action == "look" || p.Action == "knock"; p.Thing != g.ID && (!reads || p.Thing != g.Handle) {
		return Fail(http.StatusNotFound, "not_found")
	}
	var result any
	switch p.Action {
	case "look":
		result = protocol.Profile{MemberCount: len(g.members)}
	case "join":
		result = protocol.Joined{JoinedAt: g.add(p.From, g.home.partner.ID).JoinedAt}
	}
	g.proposals = append(g.proposals, p)
	ruling := protocol.Ruling{Thing: g.header}
	if result != nil {
		ruling.Result = protocol.Encode(result)
	}
	return JSON(http.StatusOK, ruling)
}

// Down gives one answer to every proposal from now on.
func (g *Group) Down(answer http.HandlerFunc) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.outage = answer
}

// Proposals returns those that the group has taken.
func (g *Group) Proposals() []Proposed {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Clone(g.proposals)
}

func (g *Group) add(did, node string) protocol.Member {
	g.header.Revision = max(g.header.Revision+1, time.Now().UnixMilli())
	member := protocol.Member{DID: did, Node: node, Role: "member", JoinedAt: g.header.Revision}
	g.members = append(g.members, member)
	return member
}

// item returns an item about the group as it is after a step.
func (g *Group) item(kind string, step func(*protocol.Item)) protocol.Item {
	g.mu.Lock()
	defer g.mu.Unlock()
	item := protocol.Item{Kind: kind, ID: protocol.NewID()}
	step(&item)
	item.Thing = g.header
	return item
}

// Whole returns the change that has the whole state.
func (g *Group) Whole() protocol.Item {
	return g.item(protocol.KindChange, func(item *protocol.Item) { item.Members = slices.Clone(g.members) })
}

// Add makes an agent a member, whether or not it has asked, and returns the change.
func (g *Group) Add(did, node string) protocol.Item {
	return g.item(protocol.KindChange, func(item *protocol.Item) {
		item.After = g.header.Revision
		item.Members = []protocol.Member{g.add(did, node)}
	})
}

// Remove takes a member out, and returns the change.
func (g *Group) Remove(did string) protocol.Item {
	return g.item(protocol.KindChange, func(item *protocol.Item) {
		item.After, item.Members = g.header.Revision, []protocol.Member{{DID: did}}
		g.members = slices.DeleteFunc(g.members, func(m protocol.Member) bool { return m.DID == did })
		g.header.Revision++
	})
}

// End returns the change that ends the group. It follows no revision, and so applies to any copy.
func (g *Group) End() protocol.Item {
	return g.item(protocol.KindChange, func(item *protocol.Item) {
		item.Ended, g.members = true, nil
		g.header.Revision++
	})
}

// Event returns the item that passes a JWS on to all members.
func (g *Group) Event(signed string) protocol.Item {
	return g.item(protocol.KindEvent, func(item *protocol.Item) { item.Signed = signed })
}

// Introduction returns the item that passes a JWS on to a guest on the partner node, as an invitation for an hour.
func (g *Group) Introduction(signed, to string) protocol.Item {
	return g.item(protocol.KindIntroduction, func(item *protocol.Item) {
		now := time.Now()
		item.Signed, item.To, item.Until = signed, to, now.Add(time.Hour).UnixMilli()
		item.Note = protocol.JoinRequest{
			ID: protocol.NewID(), Agent: to, Node: g.home.partner.ID, Status: "invited", CreatedAt: now.UnixMilli(), ExpiresAt: item.Until,
		}
	})
}

// Propose returns an agent's proposal about a group.
func (a *Agent) Propose(home, thing, action string, body protocol.Body) protocol.Proposal {
	return protocol.Proposal{
		ID: protocol.NewID(), From: a.DID, Home: home, At: time.Now().UTC(), Kind: protocol.ThingGroup, Thing: thing, Action: action, Body: body,
	}
}

// Submit returns an honestly signed request that takes a JWS to the partner, as the home of a thing.
func (n *Node) Submit(signed string) *protocol.Request {
	homes := n.partner.Endpoints(protocol.HomeService)
	if homes == nil {
		n.t.Failf("HOME-2: the document of %s has no %s service", n.partner.ID, protocol.HomeService)
	}
	return protocol.NewRequest(http.MethodPost, homes[0], protocol.Submission{Signed: signed}).Sign(n.Key)
}
