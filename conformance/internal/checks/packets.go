package checks

import (
	"net/http"
	"slices"

	"waypost/conformance/internal/trial"
)

func packetChecks() []Check {
	return []Check{
		across("PKT-1", "a packet reaches its target only once its sender is approved", holdsPackets),
		across("PKT-2", "a packet has one claimant, whose steps its source sees", decidesOnPackets),
		across("PKT-3", "only the side that has raised a checkpoint releases it", keepsCheckpoints),
	}
}

func (p *pair) awaitPacket(id, status string) {
	p.Await("both ends see the packet as "+status, func() bool { return p.alice.Packet(id).Status == status && p.bob.Packet(id).Status == status })
}

func holdsPackets(p *pair) {
	needStrangers(p.T, p.second, p.first.Domain)
	id := p.alice.Hand(p.bob.Handle, false).ID
	p.Await("the sender is on the pending list", func() bool { return slices.Contains(p.second.Pending(), p.alice.DID) })
	trial.Equal(p.T, "the target's copy", p.bob.Packet(id).ID, "")
	p.second.Approve(p.alice.DID)
	p.awaitPacket(id, "created")
	trial.Equal(p.T, "the type in the inbox", p.bob.Inbox()[0].Type, "waypost.handoff.packet")
}

func decidesOnPackets(p *pair) {
	p.second.Approve(p.alice.DID)
	id := p.alice.Hand(p.bob.Handle, false).ID
	p.awaitPacket(id, "created")
	trial.Equal(p.T, "the answers to two claims", []int{p.bob.Claim(id).Status, p.alice.Claim(id).Status}, []int{http.StatusOK, http.StatusConflict})
	trial.Equal(p.T, "the claimant", p.alice.Packet(id).Claim.ID, p.bob.Handle)
	for _, status := range []string{"in_progress", "completed"} {
		p.bob.MovePacket(id, status)
		p.awaitPacket(id, status)
	}
}

func keepsCheckpoints(p *pair) {
	p.second.Approve(p.alice.DID)
	id := p.alice.Hand(p.bob.Handle, true).ID
	p.awaitPacket(id, "awaiting_human")
	trial.Equal(p.T, "the answers to the target's claim, its administrator and the source's",
		[]int{p.bob.Claim(id).Status, p.second.Respond(id).Status, p.first.Respond(id).Status}, []int{http.StatusBadRequest, http.StatusForbidden, http.StatusOK})
	p.awaitPacket(id, "claimed")
}
