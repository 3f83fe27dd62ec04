package checks

import (
	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
)

const groupsOnly = "groups_only"

func membershipChecks() []Check {
	return []Check{
		asMember("GRP-3", "takes sender keys from a fellow member without approval, and nothing else", admitsSenderKeys),
		asMember("GRP-3", "lets sender keys overtake what it holds", senderKeysOvertake),
		asHome("GRP-4", "lets only fellow members write to an agent that keeps to its groups", screensIncoming),
		asHome("GRP-4", "lets an agent that keeps to its groups write only to fellow members", screensOutgoing),
		onEach("GRP-4", "lets a member of an isolated group deal only with its fellows", isolatesMembers),
	}
}

func senderKeyTypes() []string {
	return []string{protocol.TypeKeyDistribution, protocol.TypeKeyRequest}
}

// senderKeys returns a message to Bob of each type that GRP-3 names, with the type as its text.
func (s *scene) senderKeys(from *peer.Agent) (items []protocol.Item) {
	for _, kind := range senderKeyTypes() {
		item := from.Begin(s.bob.DID, kind)
		item.Type = kind
		items = append(items, item)
	}
	return items
}

func admitsSenderKeys(f *followed) {
	_, carol := f.third()
	needStrangers(f.T, f.node, carol.Host)
	keys := f.senderKeys(carol)
	f.post(protocol.Accepted, keys...)
	f.Step("a member's other messages")
	f.post(protocol.Pending, f.hello(carol))
	f.post(protocol.Pending, carol.Continue(keys[0].Conversation, f.bob.DID, "in the key's conversation"))
	f.Step("keys from an outsider")
	f.post(protocol.Pending, f.senderKeys(f.newAgent("outsider"))...)
	f.Step("keys from a removed member")
	f.pass(protocol.Accepted, f.group.Remove(carol.DID))
	f.post(protocol.Pending, f.senderKeys(carol)...)
	f.inboxIs(senderKeyTypes()...)
}

func senderKeysOvertake(f *followed) {
	f.peer.Judge(func(item protocol.Item) (string, string) {
		if item.Type == protocol.TypePlain {
			return protocol.Pending, "approval_pending"
		}
		return peer.Accept(item)
	})
	awaitDelivery(f.T, f.bob, f.bob.Send(f.alice.DID, "held"), "awaiting_approval")
	for _, kind := range senderKeyTypes() {
		f.bob.SendDraft(driver.Draft{To: f.alice.DID, Type: kind, Content: protocol.Say(kind)})
	}
	f.takenIs(f.peer, senderKeyTypes()...)
	f.release("approved")
	f.takenIs(f.peer, append(senderKeyTypes(), "held")...)
}

// fellowAndOutsider makes Alice a member, and returns another approved agent that is none.
func (h *hosted) fellowAndOutsider() *peer.Agent {
	outsider := h.newAgent("outsider")
	h.join(h.alice)
	h.approve(outsider.DID)
	return outsider
}

// hearsOnlyFellows requires Bob to get Alice's message, and not an outsider's.
func (h *hosted) hearsOnlyFellows(outsider *peer.Agent) {
	h.post(refused(groupsOnly), h.hello(outsider))
	h.tell("from a fellow")
	h.inboxIs("from a fellow")
}

// reachesOnlyFellows requires Bob to write to Alice, and not to an outsider.
func (h *hosted) reachesOnlyFellows(outsider *peer.Agent) {
	h.statusIs(h.bob.TrySend(draft(outsider.DID, "to an outsider")), anyRefusal, "")
	h.bob.Send(h.alice.DID, "to a fellow")
	h.takenIs(h.peer, "to a fellow")
}

func screensIncoming(h *hosted) {
	outsider := h.fellowAndOutsider()
	h.bob.KeepToGroups("incoming")
	h.hearsOnlyFellows(outsider)
	h.Step("after the fellow's removal")
	h.bob.Remove(h.group.ID, h.alice.DID)
	h.post(refused(groupsOnly), h.hello(h.alice))
}

func screensOutgoing(h *hosted) {
	outsider := h.fellowAndOutsider()
	h.bob.KeepToGroups("outgoing")
	h.reachesOnlyFellows(outsider)
	h.Step("an incoming message, which that policy does not concern")
	h.post(protocol.Accepted, h.hello(outsider))
}

func isolatesMembers(s *scene) {
	h := s.host(driver.Settings{Policy: "closed", Isolated: true})
	outsider := s.newAgent("outsider")
	s.approve(s.alice.DID, outsider.DID)
	h.joinAsGuest(s.alice)
	h.hearsOnlyFellows(outsider)
	h.reachesOnlyFellows(outsider)
}
