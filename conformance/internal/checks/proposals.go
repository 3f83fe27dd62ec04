package checks

import (
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func proposalChecks() []Check {
	return []Check{
		asHome("HOME-3", "takes a proposal only as the calling node has signed it", verifiesProposals),
		asHome("HOME-3", "takes no proposal for another node's agent, another home or another time", bindsProposals),
		asHome("HOME-3", "says why it does not take a proposal", explainsRefusals),
		asMember("HOME-3", "signs its agent's proposal, and passes on the home's refusal", signsProposals),
		asHome("HOME-4", "gives a repeated proposal no second effect", takesProposalsOnce),
		asHome("HOME-4", "takes a proposal once when its copies race", takesProposalsOnceInRace),
		asHome("HOME-4", "tells proposals with one id apart by their author and thing", keysProposals),
		asHome("HOME-5", "has a stranger approved before it joins, unless it is invited", admitsProposers),
		asHome("HOME-5", "refuses a rejected agent's proposals, member or not", refusesRejectedProposers),
		asHome("HOME-6", "lets a stranger look at a public group, but not at a private one", answersLooks),
		asHome("HOME-6", "answers a knock with only the terms of joining", answersKnocks),
	}
}

// A forgery is a JWS that its proposal's author cannot be held to.
type forgery struct{ name, signed string }

// forgeries returns ways to fake a proposal, some with the help of a node that does not speak for its author.
func (s *scene) forgeries(p protocol.Proposal, other *peer.Node) []forgery {
	key := s.nodeOf[p.From].Key
	earlier := p
	earlier.Body.Message = "what was really said"
	parts := strings.Split(earlier.Sign(key), ".")
	unsecured := p.SignAs(key, "none", protocol.ProposalType)
	return []forgery{
		{"a payload that is altered", parts[0] + "." + protocol.Segment(p) + "." + parts[2]},
		{"another node's key under the right kid", p.Sign(other.Key.As(key.ID))},
		{"another node's key under its own kid", p.Sign(other.Key)},
		{"the alg none", unsecured[:strings.LastIndex(unsecured, ".")+1]},
		{"another typ", p.SignAs(key, protocol.ProposalAlgorithm, "JWT")},
	}
}

// bars requires a request to get 401 or 403, and to leave nothing in Bob's inbox.
func (h *hosted) bars(name string, r *protocol.Request) {
	h.Step("%s", name)
	if response := h.node.Do(r); response.Status != http.StatusUnauthorized && response.Status != http.StatusForbidden {
		h.Failf("%s, want 401 or 403", response)
	}
	h.inboxIs()
}

func verifiesProposals(h *hosted) {
	h.join(h.alice)
	other, _ := h.newPeer()
	p := h.speech(h.alice, "hello")
	for _, f := range h.forgeries(p, other) {
		h.bars(f.name, h.peer.Submit(f.signed))
	}
	h.bars("an honest JWS from another node", other.Submit(h.signed(p)))
	h.bars("a request that another key has signed", h.peer.Submit(h.signed(p)).Sign(protocol.NewKey(h.peer.Key.ID)))
	unsigned := h.peer.Submit(h.signed(p))
	unsigned.Header.Del("Signature")
	h.bars("a request without a signature", unsigned)

	h.Step("an honest proposal")
	trial.Equal(h.T, "the thing in the answer", h.takes(p).Thing.ID, h.group.ID)
	postsAre(h.T, h.bob, "hello")
}

func bindsProposals(h *hosted) {
	const margin = 30 * time.Second
	other, carol := h.newPeer()
	h.join(h.alice)
	h.join(carol)
	for name, spoil := range map[string]func(*protocol.Proposal){
		"from another node's agent": func(p *protocol.Proposal) { p.From = carol.DID },
		"from the home's own agent": func(p *protocol.Proposal) { p.From = h.bob.DID },
		"for another home":          func(p *protocol.Proposal) { p.Home = other.DID },
		"from too long ago":         func(p *protocol.Proposal) { p.At = p.At.Add(-protocol.MaxSkew - margin) },
		"from too far ahead":        func(p *protocol.Proposal) { p.At = p.At.Add(protocol.MaxSkew + margin) },
	} {
		p := h.speech(h.alice, name)
		spoil(&p)
		h.bars("a proposal "+name, h.peer.Submit(p.Sign(h.peer.Key)))
	}
	h.Step("proposals just within five minutes")
	early, late := h.speech(h.alice, "early"), h.speech(h.alice, "late")
	early.At, late.At = early.At.Add(margin-protocol.MaxSkew), late.At.Add(protocol.MaxSkew-margin)
	h.takes(early)
	h.takes(late)
	postsAre(h.T, h.bob, "early", "late")
	h.heardIs(other, "early", "late")
}

func explainsRefusals(h *hosted) {
	h.join(h.alice)
	for name, p := range map[string]protocol.Proposal{
		"an unknown action":           h.proposal(h.alice, "dance", protocol.Body{}),
		"an unknown thing":            h.alice.Propose(h.node.Document.ID, protocol.NewID(), "post", postOf("hello")),
		"a post without a body":       h.proposal(h.alice, "post", protocol.Body{}),
		"a member removing the admin": h.proposal(h.alice, "remove", protocol.Body{AgentID: h.bob.ID}),
		"a member deleting the group": h.proposal(h.alice, "delete", protocol.Body{}),
	} {
		h.Step("%s", name)
		response := h.propose(p)
		if problem := response.Problem(); !response.Refused() || problem.Error == "" || problem.Detail == "" {
			h.Failf("%s, want a 4xx with an error and a detail", response)
		}
		h.membersAre(h.group.ID, h.bob.DID, h.alice.DID)
		h.inboxIs()
	}
}

func signsProposals(f *followed) {
	f.say("hello", f.echo)
	p := f.proposed(f.bob, "post")
	trial.Equal(f.T, "the thing, type and text", []string{p.Thing, p.Body.Type, p.Body.Content.Text()}, []string{f.group.ID, protocol.TypePlain, "hello"})
	f.Step("a home that refuses")
	f.group.Down(peer.Fail(http.StatusForbidden, "sender_rejected"))
	f.statusIs(f.bob.TrySend(draft(f.shown(), "unwanted")), http.StatusForbidden, "")
}

// repeats requires a proposal to be answered as one that has been taken before.
func (s *scene) repeats(p protocol.Proposal) {
	if ruling := s.takes(p); !ruling.Repeated || ruling.Result != nil {
		s.Failf("the answer is %s, want it repeated and without a result", protocol.Encode(ruling))
	}
}

func takesProposalsOnce(h *hosted) {
	h.approve(h.alice.DID)
	join, post := h.proposal(h.alice, "join", protocol.Body{}), h.speech(h.alice, "once")
	for _, p := range []protocol.Proposal{join, post} {
		trial.Equal(h.T, "repeated, for a first "+p.Action, h.takes(p).Repeated, false)
		h.repeats(p)
	}
	h.Step("another text under the same id")
	post.Body = postOf("again")
	h.repeats(post)
	h.takes(h.speech(h.alice, "last"))
	postsAre(h.T, h.bob, "once", "last")

	h.Step("a join that is replayed after its author's removal")
	h.bob.Remove(h.group.ID, h.alice.DID)
	h.repeats(join)
	h.membersAre(h.group.ID, h.bob.DID)
}

func takesProposalsOnceInRace(h *hosted) {
	other, carol := h.newPeer()
	h.join(h.alice)
	h.join(carol)
	p := h.speech(h.alice, "once")
	var first atomic.Int32
	h.Together(6, func(int) {
		if !h.takes(p).Repeated {
			first.Add(1)
		}
	})
	trial.Equal(h.T, "the number of answers that are not repeated", first.Load(), 1)
	h.takes(h.speech(h.alice, "last"))
	postsAre(h.T, h.bob, "once", "last")
	h.heardIs(other, "once", "last")
}

func keysProposals(h *hosted) {
	carol, second := h.newAgent("carol"), h.host(driver.Settings{Policy: "open"})
	h.join(h.alice)
	h.join(carol)
	second.enter(h.alice)
	id := protocol.NewID()
	for _, p := range []protocol.Proposal{h.speech(h.alice, "first"), h.speech(carol, "another author"), second.speech(h.alice, "another group")} {
		p.ID = id
		h.Step("%s", p.Body.Content.Text())
		trial.Equal(h.T, "repeated", h.takes(p).Repeated, false)
		received(h.T, h.bob, p.Body.Content.Text())
	}
}

func admitsProposers(h *hosted) {
	needStrangers(h.T, h.node, h.peer.Host)
	join := h.proposal(h.alice, "join", protocol.Body{})
	h.statusIs(h.propose(join), http.StatusForbidden, "approval_pending")
	h.pendingIs(h.alice.DID)
	h.membersAre(h.group.ID, h.bob.DID)

	h.Step("the same proposal after approval")
	h.approve(h.alice.DID)
	h.takes(join)

	h.Step("an invited stranger")
	carol := h.newAgent("carol")
	h.joinAsGuest(carol)
	h.takes(h.speech(carol, "hello"))
	h.pendingIs()
	h.membersAre(h.group.ID, h.bob.DID, h.alice.DID, carol.DID)
}

func refusesRejectedProposers(h *hosted) {
	carol := h.newAgent("carol")
	h.join(h.alice)
	h.reject(h.alice.DID)
	h.reject(carol.DID)
	h.statusIs(h.propose(h.speech(h.alice, "hello")), http.StatusForbidden, "sender_rejected")
	h.statusIs(h.propose(h.proposal(carol, "join", protocol.Body{})), http.StatusForbidden, "sender_rejected")
	h.storedNothing()
}

// query returns Alice's proposal of an action that changes nothing, about a thing's id or handle.
func (s *scene) query(action, thing string) protocol.Proposal {
	return s.alice.Propose(s.node.Document.ID, thing, action, protocol.Body{})
}

func answersLooks(h *hosted) {
	private := h.host(driver.Settings{Policy: "open", Visibility: "private"})
	first := h.takes(h.query("look", h.group.ID))
	trial.Equal(h.T, "the thing", first.Thing.ID, h.group.ID)
	holds(h.T, "the result", first.Result, `{"member_count": 1}`)
	trial.Equal(h.T, "the header, asked for by handle", h.takes(h.query("look", h.handle)).Thing, first.Thing)
	for _, thing := range []string{private.group.ID, private.handle, "no-" + h.handle} {
		h.Step("a look at %s", thing)
		h.statusIs(h.propose(h.query("look", thing)), http.StatusNotFound, "")
	}
	h.storedNothing()

	h.Step("a member's look at the private group")
	private.join(h.alice)
	trial.Equal(h.T, "the thing", h.takes(h.query("look", private.handle)).Thing.ID, private.group.ID)
}

func answersKnocks(h *hosted) {
	h.bob.ChangeGroup(h.group.ID, driver.Settings{Description: "for members only", Policy: "majority", Visibility: "private"})
	h.approve(h.alice.DID)
	header := h.takes(h.query("knock", h.handle)).Thing
	trial.Equal(h.T, "the thing, policy and description",
		[]string{header.ID, header.Profile.Policy, header.Profile.Description}, []string{h.group.ID, "majority", ""})
	trial.Equal(h.T, "the header, asked for by id", h.takes(h.query("knock", h.group.ID)).Thing, header)
	h.membersAre(h.group.ID, h.bob.DID)
	trial.Equal(h.T, "the requests to join", h.bob.Applications(h.group.ID), nil)
}
