package checks

import (
	"net/http"

	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
)

func domainChecks() []Check {
	return []Check{
		onEach("ADM-6", "approves agents of exactly an allowed host and port", allowsExactly),
		onEach("ADM-6", "approves by an allowed handle only if it is proven", allowsProvenHandles),
		onEach("ADM-6", "neither hears nor fetches from a blocked domain or its subdomains", blocksSubdomains),
		onEach("ADM-6", "refuses a blocked domain's agent, even an approved one", blocksAgents),
	}
}

func (s *scene) allow(site *peer.Site) {
	s.network.NeedHosts(s.T, "would allow it for all other checks")
	if s.node.ApprovesByHand() {
		s.Skipf("the policy of %s is approval_required", s.node.Domain)
	}
	s.node.Allow(site.Host)
}

// block blocks a site's domain. From then on, a request to the site fails the check.
func (s *scene) block(site *peer.Site) {
	s.network.NeedHosts(s.T, "would block it")
	s.node.Block(site.Host)
	site.Close()
}

func allowsExactly(s *scene) {
	s.allow(s.peer.Site)
	s.tell("allowed")
	for _, site := range []*peer.Site{s.peer.Beside("sub."), s.peer.Beside("not"), s.peer.OnOtherPort()} {
		s.Step("an agent at %s", site.Host)
		_, agent := s.peerAt(site)
		s.post(protocol.Pending, s.hello(agent))
	}
	s.Step("an agent elsewhere whose node is at the allowed host")
	s.post(protocol.Pending, s.hello(s.agentAt(s.network.Site(s.T), s.peer, "guest")))
	s.inboxIs("allowed")
}

func allowsProvenHandles(s *scene) {
	company, impostor := s.network.Site(s.T), s.newAgent("impostor")
	s.allow(company)
	s.alice.Claim(company.NewHandle("alice"))
	company.Finger(s.alice.Handle, peer.Vouch(s.alice.Handle, s.alice.DID))
	impostor.Claim(company.NewHandle("ceo"))
	s.expect(s.peer.Signed(s.alice.Begin(s.bob.DID, "proven"), s.hello(impostor)), protocol.Accepted, protocol.Pending)
	s.inboxIs("proven")
}

func blocksSubdomains(s *scene) {
	s.block(s.peer.Site)
	for _, site := range []*peer.Site{s.peer.Site, s.peer.Beside("deep.sub.")} {
		s.Step("a node at %s", site.Host)
		node, agent := s.peerAt(site)
		site.Close()
		s.statusIs(s.node.Do(node.Signed(s.hello(agent))), http.StatusForbidden, "domain_blocked")
		for _, address := range []string{agent.Handle, agent.DID} {
			s.statusIs(s.bob.TrySend(draft(address, "hello")), anyRefusal, "")
		}

		s.Step("a node at %s, spelt with a final dot", site.Host)
		node.DID = respell(node.DID, withFinalDot)
		s.statusIs(s.node.Do(node.Signed(s.hello(agent)).Sign(node.Key.As(node.DID))), anyRefusal, "")
		s.storedNothing()
	}
	s.Step("a name that only ends in the same letters")
	_, agent := s.peerAt(s.peer.Beside("not"))
	s.knownAs(agent, agent.Handle)
}

func blocksAgents(s *scene) {
	site := s.network.Site(s.T)
	known, stranger := s.agentAt(site, s.peer, "known"), s.agentAt(site, s.peer, "stranger")
	s.approve(known.DID, s.alice.DID)
	s.post(protocol.Accepted, known.Begin(s.bob.DID, "before"))
	s.block(site)
	s.expect(s.peer.Signed(s.hello(known), s.hello(stranger), s.alice.Begin(s.bob.DID, "unblocked")),
		refused("domain_blocked"), refused("domain_blocked"), protocol.Accepted)
	s.inboxIs("before", "unblocked")
	s.pendingIs()
}
