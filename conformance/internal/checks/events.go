package checks

import (
	"net/http"
	"time"

	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func eventChecks() []Check {
	return []Check{
		asHome("HOME-10", "sends an event once to a node with several members, as its author's node signed it", sendsEventsOnce),
		asMember("HOME-10", "refuses an event that its author's node has not signed", verifiesEvents),
		asMember("HOME-10", "refuses an event that was proposed for something else, or too long ago", bindsEvents),
		asMember("HOME-10", "takes an event once, whatever item it comes in", takesEventsOnce),
		asMember("HOME-10", "has an event tried again while its author's documents are out of reach", defersEvents),
		asMember("HOME-11", "verifies what a home passes on with a former key", honoursFormerKeys),
		asMember("HOME-10", "keeps an event to those who were members when it was said", keepsEventsToMembers),
		asHome("HOME-11", "lets a former key sign no request", confinesFormerKeys),
		asHome("HOME-11", "lets a former key sign no new proposal", refusesFormerKeysAtHome),
	}
}

func sendsEventsOnce(h *hosted) {
	_, carol := h.newPeer()
	for _, agent := range []*peer.Agent{h.alice, h.newAgent("erin"), h.newAgent("fay"), carol} {
		h.join(agent)
	}
	h.bob.Send(h.group.Handle, "from the home")
	h.takes(h.speech(carol, "from a third node"))
	h.takes(h.speech(h.alice, "from the node itself"))
	h.heardIs(h.peer, "from the home", "from a third node", "from the node itself")
	trial.Equal(h.T, "the author of the home's own", h.hears(h.peer, "from the home").From, h.bob.DID)
	trial.Equal(h.T, "the number of messages besides", len(h.peer.Taken(protocol.KindMessage)), 0)
}

func verifiesEvents(f *followed) {
	dave := f.addAgent("dave")
	f.join(dave)
	_, carol := f.third()
	p := f.speech(carol, "hello")
	local := p
	local.From = dave.DID
	for _, forged := range append(f.forgeries(p, f.peer),
		forgery{"the home's signature for the node's own agent", local.Sign(f.peer.Key)},
		forgery{"no JWS", "hello"},
	) {
		f.Step("%s", forged.name)
		f.pass(protocol.Refused, f.group.Event(forged.signed))
		f.inboxIs()
	}
	f.Step("an honest event")
	f.pass(protocol.Accepted, f.group.Event(f.signed(p)))
	trial.Equal(f.T, "the sender", received(f.T, f.bob, "hello").SenderDID, carol.DID)
}

func bindsEvents(f *followed) {
	other, carol := f.third()
	for name, spoil := range map[string]func(*protocol.Proposal){
		"for another thing":     func(p *protocol.Proposal) { p.Thing = protocol.NewID() },
		"for another home":      func(p *protocol.Proposal) { p.Home = other.DID },
		"older than eight days": func(p *protocol.Proposal) { p.At = p.At.Add(-protocol.MaxEventAge - time.Minute) },
	} {
		f.Step("a proposal %s", name)
		p := f.speech(carol, name)
		spoil(&p)
		f.pass(protocol.Refused, f.group.Event(f.signed(p)))
	}
	f.Step("a proposal that is no post, on which the protocol names no verdict")
	join := f.speech(carol, "no post")
	join.Action = "join"
	f.verdicts(f.peer.Signed(f.group.Event(f.signed(join))))
	f.Step("a proposal of almost eight days")
	p := f.speech(carol, "old")
	p.At = p.At.Add(time.Hour - protocol.MaxEventAge)
	f.pass(protocol.Accepted, f.group.Event(f.signed(p)))
	postsAre(f.T, f.bob, "old")
}

func takesEventsOnce(f *followed) {
	_, carol := f.third()
	p := f.speech(carol, "once")
	event := f.group.Event(f.signed(p))
	f.expect(f.peer.Signed(event, event), protocol.Accepted, protocol.Duplicate)
	f.pass(protocol.Duplicate, event, f.group.Event(event.Signed))

	f.Step("another author's proposal with the same id")
	twin := f.speech(f.alice, "twin")
	twin.ID = p.ID
	f.pass(protocol.Accepted, f.group.Event(f.signed(twin)))
	postsAre(f.T, f.bob, "once", "twin")
}

func defersEvents(f *followed) {
	// The documents are out of reach before the node hears of them, so that it has none in its cache.
	_, carol := f.newPeer()
	erinsNode, erin := f.newPeer()
	_, fay := f.newPeer()
	carol.ServeDocument(unavailable())
	erinsNode.ServeDocument(unavailable())
	fay.ServeDocument(http.NotFound)
	for _, agent := range []*peer.Agent{carol, erin, fay} {
		f.pass(protocol.Accepted, f.group.Add(agent.DID, f.nodeOf[agent.DID].DID))
	}
	f.expect(f.peer.Signed(f.event(carol, "no agent"), f.event(erin, "no node"), f.event(fay, "gone for good"), f.event(f.alice, "hello")),
		protocol.Retry, protocol.Retry, protocol.Refused, protocol.Accepted)
	postsAre(f.T, f.bob, "hello")
}

// replaceKey gives a scripted node a new key, and lists the old one, which it returns, as a former key.
func replaceKey(node *peer.Node) protocol.Key {
	former := node.Key
	node.Key, node.Document.FormerKeys = protocol.NewKey(node.DID+"#key-2"), []protocol.Method{former.Method()}
	node.PublishKeys(node.Key)
	return former
}

func honoursFormerKeys(f *followed) {
	other, carol := f.newPeer()
	former, dave := replaceKey(other), f.addAgent("dave")
	f.approve(carol.DID)
	f.pass(protocol.Accepted,
		f.group.Add(carol.DID, other.DID),
		f.group.Event(f.speech(carol, "by the former key").Sign(former)),
		f.event(carol, "by the new key"),
		f.group.Introduction(f.invitation(carol, dave).Sign(former), dave.DID))
	postsAre(f.T, f.bob, "by the former key", "by the new key")
	f.invitedTo(dave, f.group.ID)
}

func confinesFormerKeys(h *hosted) {
	former := replaceKey(h.peer)
	h.join(h.alice)
	p := h.speech(h.alice, "hello")
	h.bars("the proposal's request", h.peer.Submit(h.signed(p)).Sign(former))
	h.Step("a batch")
	h.unauthenticated(h.peer.Signed(h.hello(h.alice)).Sign(former))
	h.Step("the new key")
	h.takes(p)
}

func refusesFormerKeysAtHome(h *hosted) {
	former := replaceKey(h.peer)
	h.join(h.alice)
	h.bars("a JWS by the former key", h.peer.Submit(h.speech(h.alice, "hello").Sign(former)))
}

func keepsEventsToMembers(f *followed) {
	_, outsider := f.newPeer()
	f.pass(protocol.Refused, f.event(outsider, "from an outsider"))
	late, dave := f.event(f.alice, "before Dave"), f.addAgent("dave")
	f.join(dave)
	f.pass(protocol.Accepted, late)
	f.inboxIs("before Dave")
	trial.Equal(f.T, "the number of posts for the later member", len(dave.Inbox()), 0)
}
