package checks

import (
	"slices"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func postChecks() []Check {
	return []Check{
		asHome("GRP-1", "takes posts only from members, and passes them only to members", keepsPostsToMembers),
		asHome("GRP-1", "passes concurrent posts on in one order", ordersPosts),
		asHome("GRP-1", "keeps the order of posts for a node that has been out of step", ordersPostsAfterGaps),
		asHome("GRP-1", "takes a post of up to 1,040 KiB", boundsPosts),
		asMember("GRP-1", "gives a post to each of its members but the author, in order and without approval", spreadsPosts),
		asMember("GRP-1", "gives no post to a removed member, or from a rejected author", withholdsPosts),
		across("GRP-1", "an invited agent joins, posts, is answered and leaves", sharesGroups),
		asMember("GRP-2", "sends an answer to a post to its author alone", answersPosts),
		asHome("GRP-2", "takes an answer to a post only from a member", takesAnswersToPosts),
		asMember("GRP-2", "takes an answer to a post in a group whose home is elsewhere", takesAnswersAbroad),
		asMember("GRP-2", "does not lose an answer that comes before the home has passed the post on", takesEarlyAnswers),
	}
}

func keepsPostsToMembers(h *hosted) {
	other, carol := h.newPeer()
	h.join(h.alice)
	h.approve(carol.DID)
	h.statusIs(h.propose(h.speech(carol, "before joining")), anyRefusal, "")
	h.statusIs(h.node.AddAgent("dave").TrySend(draft(h.group.Handle, "from an outsider")), anyRefusal, "")
	h.takes(h.speech(h.alice, "1"))
	h.enter(carol)
	h.takes(h.speech(h.alice, "2"))
	h.hears(other, "2")

	h.Step("after a removal")
	h.bob.Remove(h.group.ID, carol.DID)
	h.statusIs(h.propose(h.speech(carol, "after removal")), anyRefusal, "")
	h.takes(h.speech(h.alice, "3"))
	h.enter(carol)
	h.takes(h.speech(h.alice, "4"))
	h.heardIs(other, "2", "4")
	postsAre(h.T, h.bob, "1", "2", "3", "4")
}

func ordersPosts(h *hosted) {
	_, carol := h.newPeer()
	h.join(h.alice)
	h.join(carol)
	texts := numbers(12)
	h.Together(len(texts), func(i int) { h.takes(h.speech(carol, texts[i])) })
	h.Await("the home's own member has all", func() bool { return len(h.bob.Inbox()) >= len(texts) })
	var order []string
	for _, message := range h.bob.Inbox() {
		order = append(order, message.Text())
	}
	trial.Equal(h.T, "what it has, sorted", slices.Sorted(slices.Values(order)), slices.Sorted(slices.Values(texts)))
	h.heardIs(h.peer, order...)
}

func ordersPostsAfterGaps(h *hosted) {
	_, carol := h.newPeer()
	h.join(h.alice)
	h.join(carol)
	h.describe("in step")
	h.peer.Judge(func(item protocol.Item) (string, string) {
		if item.Kind == protocol.KindEvent {
			return protocol.Retry, outOfStep
		}
		return peer.Accept(item)
	})
	h.takes(h.speech(carol, "1"))
	h.takes(h.speech(carol, "2"))
	h.bob.Send(h.group.Handle, "3")
	h.takes(h.speech(carol, "4"))
	offered := len(h.peer.Offered())
	h.Await("the scripted peer has turned one more event down", func() bool {
		return slices.ContainsFunc(h.peer.Offered()[offered:], func(item protocol.Item) bool { return item.Kind == protocol.KindEvent })
	})
	h.peer.Judge(peer.Accept)
	h.hears(h.peer, "3")
	h.heardIs(h.peer, "1", "2", "3", "4")
}

func boundsPosts(h *hosted) {
	h.join(h.alice)
	sized := func(size int) protocol.Proposal {
		return h.proposal(h.alice, "post", protocol.Body{Type: protocol.TypePlain, Content: contentOf(size)})
	}
	h.statusIs(h.propose(sized(protocol.MaxPostBytes+1)), anyRefusal, "")
	h.inboxIs()
	large := sized(protocol.MaxPostBytes)
	h.takes(large)
	h.Await("the home's own member has it", func() bool { return len(h.bob.Inbox()) > 0 })
	h.inboxIs(large.Body.Content.Text())
}

func spreadsPosts(f *followed) {
	dave, outsider := f.addAgent("dave"), f.node.AddAgent("outsider")
	f.join(dave)
	_, carol := f.third()
	// The home's order is not the order of the proposals' times.
	third, first := f.event(f.alice, "3"), f.event(carol, "1")
	f.say("2", func(p peer.Proposed) { f.pass(protocol.Accepted, first, f.group.Event(p.Signed), third) })
	postsAre(f.T, dave, "1", "2", "3")
	postsAre(f.T, f.bob, "1", "3")
	inboxIs(f.T, outsider)
	f.pendingIs()
}

func withholdsPosts(f *followed) {
	dave := f.addAgent("dave")
	f.join(dave)
	_, carol := f.third()
	f.reject(carol.DID)
	// The protocol names no verdict on an event that nobody is given.
	f.verdicts(f.peer.Signed(f.event(carol, "rejected")))
	f.pass(protocol.Accepted, f.event(f.alice, "before"), f.group.Remove(dave.DID), f.event(f.alice, "after"))
	postsAre(f.T, f.bob, "before", "after")
	inboxIs(f.T, dave, "before")
}

func sharesGroups(p *pair) {
	group := p.alice.CreateGroup(driver.Settings{Policy: "closed"})
	p.Cleanup(func() { p.Must(p.alice.DeleteGroup(group.ID).Into(nil)) })
	p.second.Approve(p.alice.DID)
	p.alice.Invite(group.ID, p.bob.DID)
	p.Await("the guest has the invitation", func() bool { return len(p.bob.Invitations()) > 0 })
	p.Must(p.bob.Join(group.Handle).Into(nil))
	p.Await("the guest is a member", func() bool { return slices.Contains(p.bob.Groups(), group) })

	p.alice.Send(group.Handle, "from the home")
	p.bob.Send(group.Handle, "from afar")
	p.alice.Reply(received(p.T, p.alice, "from afar"), "answer from the home")
	p.bob.Reply(received(p.T, p.bob, "from the home"), "answer from afar")
	postsAre(p.T, p.alice, "from afar", "answer from afar")
	received(p.T, p.bob, "answer from the home")

	p.bob.Remove(group.ID, p.bob.DID)
	p.Await("the home has one member", func() bool { return slices.Equal(p.alice.Members(group.ID), []string{p.alice.DID}) })
}

func answersPosts(f *followed) {
	other, carol := f.third()
	p := f.speech(carol, "question")
	f.pass(protocol.Accepted, f.group.Event(f.signed(p)))
	f.bob.Reply(received(f.T, f.bob, "question"), "answer")
	got := f.arrival(other, "answer")
	trial.Equal(f.T, "its recipient, initiator and in_reply_to", []string{got.To, got.Conversation.Initiator, got.InReplyTo}, []string{carol.DID, carol.DID, p.ID})
	if got.Conversation.ID == f.group.ID {
		f.Failf("the answer's conversation is the group, want a new one")
	}
	f.bob.Send(f.alice.DID, "direct")
	f.takenIs(f.peer, "direct")
}

// answerTo returns an answer to one of Bob's posts.
func (s *scene) answerTo(post, from, text string) protocol.Item {
	return protocol.Item{
		Kind: protocol.KindMessage, ID: protocol.NewID(), From: from, To: s.bob.DID, InReplyTo: post,
		Conversation: protocol.Conversation{ID: protocol.NewID(), Initiator: s.bob.DID}, Type: protocol.TypePlain, Content: protocol.Say(text),
	}
}

func takesAnswersToPosts(h *hosted) {
	removed, outsider := h.newAgent("removed"), h.newAgent("outsider")
	h.joinAsGuest(h.alice)
	h.joinAsGuest(removed)
	sent := h.bob.Send(h.group.Handle, "question")
	post := h.hears(h.peer, "question").ID
	h.bob.Remove(h.group.ID, removed.DID)
	h.post(notFound,
		h.answerTo(post, removed.DID, "from a removed member"),
		h.answerTo(post, outsider.DID, "from an outsider"),
		h.answerTo(protocol.NewID(), h.alice.DID, "to no post"))
	h.post(protocol.Accepted, h.answerTo(post, h.alice.DID, "answer"))
	h.inboxIs("answer")
	trial.Equal(h.T, "what it answers", received(h.T, h.bob, "answer").InReplyTo, sent.ID)
}

func takesAnswersAbroad(f *followed) {
	_, carol := f.third()
	f.say("question", f.echo)
	post := f.proposed(f.bob, "post")
	f.post(protocol.Accepted, f.answerTo(post.ID, carol.DID, "answer"))
	f.pass(protocol.Accepted, f.group.Remove(carol.DID))
	f.post(notFound, f.answerTo(post.ID, carol.DID, "from a removed member"))
	f.inboxIs("answer")
}

func takesEarlyAnswers(f *followed) {
	other, carol := f.third()
	f.say("question", func(post peer.Proposed) {
		answer := f.answerTo(post.ID, carol.DID, "answer")
		// It may be taken at once, or be asked for again.
		if v := f.verdicts(other.Signed(answer))[0]; v.Verdict == protocol.Refused {
			f.Failf("the verdict on a member's answer is %+v, want accepted or retry", v)
		}
		f.echo(post)
		f.verdicts(other.Signed(answer))
	})
	f.inboxIs("answer")
}
