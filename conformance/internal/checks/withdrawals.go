package checks

import (
	"net/http"
	"slices"

	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func withdrawalChecks() []Check {
	return []Check{
		asHome("HOME-13", "takes a member out on a withdrawal, and tells the others", takesWithdrawals),
		asHome("HOME-13", "ignores a withdrawal from another node, or of an earlier membership", guardsWithdrawals),
		asMember("HOME-13", "lets an agent read and leave while the home is down, but not post", leavesWithoutHome),
	}
}

func (h *hosted) withdrawal(did string, joinedAt int64) protocol.Item {
	return protocol.Item{Kind: protocol.KindWithdrawal, ID: protocol.NewID(), From: did, ThingID: h.group.ID, JoinedAt: joinedAt}
}

func takesWithdrawals(h *hosted) {
	_, carol := h.newPeer()
	h.join(h.alice)
	h.post(protocol.Accepted, h.withdrawal(carol.DID, h.join(carol)))
	h.membersAre(h.group.ID, h.bob.DID, h.alice.DID)
	h.awaitChange("the news", func(item protocol.Item) bool { return slices.Contains(item.Members, protocol.Member{DID: carol.DID}) })
}

func guardsWithdrawals(h *hosted) {
	other, carol := h.newPeer()
	h.join(carol)
	earlier := h.withdrawal(h.alice.DID, h.join(h.alice))
	for _, member := range h.awaitChange("the whole state", isWhole).Members {
		if member.DID != carol.DID {
			h.meddle(other, h.withdrawal(member.DID, member.JoinedAt))
		}
	}
	h.membersAre(h.group.ID, h.bob.DID, h.alice.DID, carol.DID)

	h.Step("a withdrawal that comes after its agent has joined again")
	h.bob.Remove(h.group.ID, h.alice.DID)
	h.enter(h.alice)
	h.verdicts(h.peer.Signed(earlier))
	h.membersAre(h.group.ID, h.bob.DID, h.alice.DID, carol.DID)
}

func leavesWithoutHome(f *followed) {
	f.group.Down(unavailable())
	f.statusIs(f.bob.TrySend(draft(f.shown(), "hello")), http.StatusServiceUnavailable, "")
	f.membersAre(f.group.ID, f.alice.DID, f.bob.DID)

	f.Step("leaving")
	f.bob.Remove(f.group.ID, f.bob.DID)
	trial.Equal(f.T, "the agent's groups", f.bob.Groups(), nil)
	left := protocol.Member{DID: f.bob.DID, Node: f.node.Document.ID, Role: "member", JoinedAt: f.withdrawal(f.bob).JoinedAt}
	if members := f.group.Whole().Members; !slices.Contains(members, left) {
		f.Failf("the withdrawal has the joined_at %d, and the members are %+v", left.JoinedAt, members)
	}
}
