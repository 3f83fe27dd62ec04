package checks

import (
	"net/http"

	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
)

func erasureChecks() []Check {
	return []Check{
		onEach("ID-11", "tells the nodes that have dealt with an agent that it is erased", announcesErasure),
		asHome("ID-11", "drops an erased agent's approval, membership and tasks, and keeps what it sent", forgetsErased),
		asHome("ID-11", "takes the news of an erasure only from the agent's node", guardsErasure),
	}
}

func erasure(agent *peer.Agent) protocol.Item {
	return protocol.Item{Kind: protocol.KindErased, ID: protocol.NewID(), From: agent.DID}
}

func announcesErasure(s *scene) {
	dave, erase := s.node.AddErasable("dave")
	dave.Send(s.alice.DID, "hello")
	s.arrival(s.peer, "hello")
	erase()
	awaitOne(s.T, "the scripted peer is told", func() []protocol.Item { return s.peer.Taken(protocol.KindErased) },
		func(item protocol.Item) bool { return item.From == dave.DID })
}

func forgetsErased(h *hosted) {
	needStrangers(h.T, h.node, h.peer.Host)
	h.join(h.alice)
	h.tell("hello")
	_, _, request := h.delegate("unfinished")

	// An erased agent has no document to read.
	h.alice.ServeDocument(http.NotFound)
	h.post(protocol.Accepted, erasure(h.alice))
	h.membersAre(h.group.ID, h.bob.DID)
	h.stateIs(request.Conversation.ID, failed)
	received(h.T, h.bob, "hello")

	h.Step("an agent with the same DID")
	h.alice.Publish()
	h.awaitVerdict(protocol.Pending, h.hello(h.alice))
}

// awaitVerdict posts an item until its batch is taken with a verdict other than retry, since what the node remembers may first have to lapse.
func (s *scene) awaitVerdict(want string, item protocol.Item) {
	var receipt protocol.Receipt
	s.Await("the node has a verdict on the item", func() bool {
		return s.node.Do(s.peer.Signed(item)).Into(&receipt) == nil && len(receipt.Verdicts) == 1 && receipt.Verdicts[0].Verdict != protocol.Retry
	})
	if got := receipt.Verdicts[0]; got.Verdict != want {
		s.Failf("the verdict is %+v, want %s", got, want)
	}
}

// meddle sends an item about another node's agent, which may be taken without effect or turned away as BAT-4 says.
func (s *scene) meddle(from *peer.Node, item protocol.Item) {
	if response := s.node.Do(from.Signed(item)); !response.OK() {
		s.statusIs(response, http.StatusForbidden, "not_your_agent")
	}
}

func guardsErasure(h *hosted) {
	h.join(h.alice)
	other, _ := h.newPeer()
	h.meddle(other, erasure(h.alice))
	h.meddle(other, protocol.Item{Kind: protocol.KindErased, ID: protocol.NewID(), From: h.bob.DID})
	h.membersAre(h.group.ID, h.bob.DID, h.alice.DID)
	h.tell("still approved")
}
