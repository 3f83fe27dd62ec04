package checks

import (
	"net/http"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func introductionChecks() []Check {
	return []Check{
		asHome("HOME-12", "introduces a guest with the proposal that names it", sendsIntroductions),
		onEach("HOME-12", "refuses an introduction that its author has not signed for that guest", verifiesIntroductions),
		onEach("HOME-12", "shows as an inviter's words only what it has signed", quotesInviters),
		asHome("HOME-12", "takes no member's word for a guest's node or approval", distrustsInviters),
		onEach("HOME-12", "takes an introduction once", takesIntroductionsOnce),
		onEach("HOME-12", "admits an introduction like a message from its author", admitsIntroductions),
	}
}

func sendsIntroductions(h *hosted) {
	other, carol := h.newPeer()
	erin := h.newAgent("erin")
	h.join(carol)
	h.bob.Invite(h.group.ID, h.alice.DID)
	invite := h.proposal(carol, "invite", protocol.Body{})
	invite.Guests = []protocol.Member{{DID: erin.DID, Node: h.peer.DID}}
	h.takes(invite)

	for _, c := range []struct {
		from, to string
		signer   *protocol.Document
	}{{h.bob.DID, h.alice.DID, h.node.Document}, {carol.DID, erin.DID, &other.Document}} {
		h.Step("the invitation from %s", c.from)
		item := awaitOne(h.T, "the guest's node has it", func() []protocol.Item { return h.peer.Taken(protocol.KindIntroduction) },
			func(item protocol.Item) bool { return item.To == c.to })
		p, err := protocol.OpenProposal(item.Signed, c.signer)
		h.Must(err)
		trial.Equal(h.T, "the proposal", []string{p.From, p.Action, p.Thing, item.Thing.ID}, []string{c.from, "invite", h.group.ID, h.group.ID})
		trial.Equal(h.T, "its guests", p.Guests, []protocol.Member{{DID: c.to, Node: h.peer.DID}})
		trial.Equal(h.T, "the note", []string{item.Note.Agent, item.Note.Node, item.Note.Status}, []string{c.to, h.peer.DID, "invited"})
	}
}

func verifiesIntroductions(s *scene) {
	f := s.found()
	_, carol := s.newPeer()
	dave := s.node.AddAgent("dave")
	s.approve(carol.DID)
	p := f.invitation(carol, s.bob)
	elsewhere := p
	elsewhere.Thing = protocol.NewID()
	for _, forged := range append(s.forgeries(p, s.peer),
		forgery{"guests that lack the recipient", s.signed(f.invitation(carol, dave))},
		forgery{"no guests", s.signed(f.invitation(carol))},
		forgery{"an invitation to another thing", s.signed(elsewhere)},
	) {
		s.Step("%s", forged.name)
		f.pass(protocol.Refused, f.group.Introduction(forged.signed, s.bob.DID))
		s.invitedTo(s.bob)
	}
	s.invitedTo(dave)
	s.storedNothing()

	s.Step("an honest introduction")
	f.pass(protocol.Accepted, f.group.Introduction(s.signed(p), s.bob.DID))
	s.invitedTo(s.bob, f.group.ID)
}

func quotesInviters(s *scene) {
	f := s.found()
	_, carol := s.newPeer()
	s.approve(carol.DID)
	p := f.invitation(carol, s.bob)
	p.Body.Message = "the author's words"
	item := f.group.Introduction(s.signed(p), s.bob.DID)
	item.Note.Message = "the home's words"
	// A node may refuse the item, or show what is signed.
	s.verdicts(s.peer.Signed(item))
	for _, invitation := range s.bob.Invitations() {
		if invitation.Message == item.Note.Message {
			s.Failf("the invitation has the message %q, which its author has not signed", invitation.Message)
		}
	}
}

func takesIntroductionsOnce(s *scene) {
	f := s.found()
	s.approve(s.alice.DID)
	item := f.introduction(s.alice, s.bob)
	f.pass(protocol.Accepted, item)
	f.pass(protocol.Duplicate, item)
	s.invitedTo(s.bob, f.group.ID)
}

func admitsIntroductions(s *scene) {
	f := s.found()
	_, carol := s.newPeer()
	needStrangers(s.T, s.node, carol.Host)
	// The group's admin is approved, which must not help another author.
	s.approve(s.alice.DID)
	item := f.introduction(carol, s.bob)
	f.pass(protocol.Pending+" approval_pending", item)
	s.pendingIs(carol.DID)

	s.Step("after rejection")
	s.reject(carol.DID)
	f.pass(refused("sender_rejected"), item)
	s.invitedTo(s.bob)
	s.inboxIs()

	s.Step("after approval")
	s.approve(carol.DID)
	f.pass(protocol.Accepted, item)
	s.invitedTo(s.bob, f.group.ID)
}

// invitedTo requires an agent to have invitations to exactly these groups.
func (s *scene) invitedTo(agent *driver.Agent, groups ...string) {
	var got []string
	for _, invitation := range agent.Invitations() {
		got = append(got, invitation.GroupID)
	}
	trial.Equal(s.T, "the list of invitations", got, groups)
}

func distrustsInviters(h *hosted) {
	h.joinAsGuest(h.alice)
	_, carol := h.newPeer()
	friend := h.newAgent("friend")
	invite := h.proposal(h.alice, "invite", protocol.Body{})
	invite.Guests = []protocol.Member{{DID: carol.DID, Node: h.peer.DID}, {DID: friend.DID, Node: h.peer.DID}}
	h.takes(invite)
	h.Step("the guest of a member who is no admin")
	h.statusIs(h.propose(h.proposal(friend, "join", protocol.Body{})), http.StatusForbidden, "approval_pending")
	h.Step("an agent that was named with the wrong node")
	h.bob.Invite(h.group.ID, carol.DID)
	h.Step("a large invitation")
	invite.ID, invite.Body.Content = protocol.NewID(), contentOf(64<<10)
	h.statusIs(h.propose(invite), anyRefusal, "")
}
