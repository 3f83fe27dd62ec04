package checks

import (
	"slices"
	"strings"
	"time"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

const (
	outOfStep    = "out_of_step"
	notFollowing = "not_following"
)

func changeChecks() []Check {
	return []Check{
		asHome("HOME-7", "sends a new node the whole state, and then each change after the last", sendsChanges),
		asHome("HOME-7", "sends requests and votes as records", sendsRecords),
		asMember("HOME-7", "applies each change once, and no earlier one", appliesChanges),
		asMember("HOME-7", "adds records to a revision, and drops those that have gone", appliesRecords),
		asMember("HOME-8", "takes no change or event across a gap in revisions", noticesGaps),
		asHome("HOME-8", "sends the whole state to a node that refuses a change as out of step", func(h *hosted) { mendsGaps(h, protocol.KindChange, protocol.Refused) }),
		asHome("HOME-8", "sends the whole state, and then the event, to a node that lacks its revision", func(h *hosted) { mendsGaps(h, protocol.KindEvent, protocol.Retry) }),
		onEach("HOME-9", "follows no group that none of its agents has asked to join", followsOnlyByConsent),
		asMember("HOME-9", "withdraws an agent that the home lists without its consent", withdrawsConscripts),
		asMember("HOME-9", "does not count an agent as a member that the home listed before it existed", withstandsSquatting),
		onEach("HOME-9", "does not let a home isolate an agent that has not agreed to that", holdsToTerms),
		asMember("HOME-9", "stops following when its last member is removed", stopsFollowing),
		asHome("HOME-9", "takes out the members of a node that is not following", dropsNonFollowers),
	}
}

func byDID(members ...protocol.Member) []protocol.Member {
	return slices.SortedFunc(slices.Values(members), func(a, b protocol.Member) int { return strings.Compare(a.DID, b.DID) })
}

func sendsChanges(h *hosted) {
	alice := protocol.Member{DID: h.alice.DID, Node: h.peer.DID, Role: "member", JoinedAt: h.join(h.alice)}
	last := h.awaitChange("a change", func(protocol.Item) bool { return true })
	bob := protocol.Member{DID: h.bob.DID, Node: h.node.Document.ID, Role: "admin"}
	if i := slices.IndexFunc(last.Members, func(m protocol.Member) bool { return m.DID == bob.DID }); i >= 0 {
		bob.JoinedAt = last.Members[i].JoinedAt
	}
	trial.Equal(h.T, "the first change's after", last.After, 0)
	trial.Equal(h.T, "its members", byDID(last.Members...), byDID(alice, bob))

	next := func(what string) protocol.Item {
		h.Step("%s", what)
		revision := last.Thing.Revision
		last = h.awaitChange("a later revision", func(item protocol.Item) bool { return item.Thing.Revision > revision })
		trial.Equal(h.T, "the change's after", last.After, revision)
		return last
	}
	other, carol := h.newPeer()
	joined := protocol.Member{DID: carol.DID, Node: other.DID, Role: "member", JoinedAt: h.join(carol)}
	trial.Equal(h.T, "the change's members", next("a new member").Members, []protocol.Member{joined})
	h.bob.Remove(h.group.ID, carol.DID)
	trial.Equal(h.T, "the change's members", next("a removal").Members, []protocol.Member{{DID: carol.DID}})
}

// record waits until the first scripted node has a record with a value.
func (h *hosted) record(section string, of *peer.Agent) (found protocol.Record) {
	h.awaitChange("a record in the section "+section, func(item protocol.Item) bool {
		return slices.ContainsFunc(item.Records, func(r protocol.Record) bool {
			found = r
			return r.Section == section && r.Name == protocol.AgentID(of.DID) && r.Value != nil
		})
	})
	return found
}

func sendsRecords(h *hosted) {
	other, carol := h.newPeer()
	h.join(h.alice)
	h.bob.ChangeGroup(h.group.ID, driver.Settings{Policy: "unanimity"})
	h.approve(carol.DID)
	var joined protocol.Joined
	h.Must(protocol.Decode(h.takes(h.proposal(carol, "join", protocol.Body{Message: "let me in"})).Result, &joined))
	request := joined.Request
	trial.Equal(h.T, "the request", []string{request.Agent, request.Node, request.Status, request.Message}, []string{carol.DID, other.DID, "pending", "let me in"})
	var recorded protocol.JoinRequest
	h.Must(protocol.Decode(h.record("requests", carol).Value, &recorded))
	trial.Equal(h.T, "its record", recorded, request)

	h.Step("one vote of two")
	h.takes(h.proposal(h.alice, "vote", protocol.Body{RequestID: request.ID, Vote: "approve"}))
	h.record("votes "+request.ID, h.alice)
	h.membersAre(h.group.ID, h.bob.DID, h.alice.DID)
}

func appliesChanges(f *followed) {
	carol, erin := f.newAgent("carol"), f.newAgent("erin")
	before, added, removed := f.group.Whole(), f.group.Add(carol.DID, f.peer.DID), f.group.Remove(carol.DID)
	f.pass(protocol.Accepted, added)
	f.pass(protocol.Duplicate, added, before)
	f.membersAre(f.group.ID, f.alice.DID, f.bob.DID, carol.DID)

	f.Step("a removal, and then the earlier change under a new id")
	f.pass(protocol.Accepted, removed)
	added.ID = protocol.NewID()
	f.pass(protocol.Duplicate, added)
	f.membersAre(f.group.ID, f.alice.DID, f.bob.DID)

	f.Step("a whole state without a member that the node has")
	f.group.Add(erin.DID, f.peer.DID)
	f.group.Remove(f.alice.DID)
	f.pass(protocol.Accepted, f.group.Whole())
	f.membersAre(f.group.ID, f.bob.DID, erin.DID)

	f.Step("the end")
	f.pass(protocol.Accepted, f.group.End())
	trial.Equal(f.T, "the agent's groups", f.bob.Groups(), nil)
}

func appliesRecords(f *followed) {
	carol, now := f.newAgent("carol"), time.Now()
	request := protocol.JoinRequest{
		ID: protocol.NewID(), Agent: carol.DID, Node: f.peer.DID, Status: "pending", CreatedAt: now.UnixMilli(), ExpiresAt: now.Add(time.Hour).UnixMilli(),
	}
	id := protocol.AgentID(carol.DID)
	more := f.group.Whole()
	more.After, more.Members = more.Thing.Revision, nil
	more.Records = []protocol.Record{{Section: "requests", Name: id, AgentID: id, Value: protocol.Encode(request)}}
	f.pass(protocol.Accepted, more)
	want := driver.JoinRequest{ID: request.ID, GroupID: f.group.ID, GroupHandle: f.shown(), AgentDID: carol.DID}
	trial.Equal(f.T, "the requests to join", f.bob.Applications(f.group.ID), []driver.JoinRequest{want})

	f.Step("a record without a value")
	gone := f.group.Add(f.newAgent("erin").DID, f.peer.DID)
	gone.Records = []protocol.Record{{Section: "requests", Name: id}}
	f.pass(protocol.Accepted, gone)
	trial.Equal(f.T, "the requests to join", f.bob.Applications(f.group.ID), nil)
}

func noticesGaps(f *followed) {
	carol, erin := f.newAgent("carol"), f.newAgent("erin")
	f.group.Add(carol.DID, f.peer.DID)
	f.pass(refused(outOfStep), f.group.Add(erin.DID, f.peer.DID))
	event := f.event(f.alice, "hello")
	f.pass(protocol.Retry+" "+outOfStep, event)
	f.membersAre(f.group.ID, f.alice.DID, f.bob.DID)
	f.inboxIs()

	f.Step("after the whole state")
	f.pass(protocol.Accepted, f.group.Whole(), event)
	f.membersAre(f.group.ID, f.alice.DID, f.bob.DID, carol.DID, erin.DID)
	postsAre(f.T, f.bob, "hello")
}

// mendsGaps has the scripted peer give a verdict on items of one kind until it gets the whole state again.
func mendsGaps(h *hosted, kind, verdict string) {
	h.join(h.alice)
	first := h.awaitChange("the whole state", isWhole)
	mended := false
	h.peer.Judge(func(item protocol.Item) (string, string) {
		if mended = mended || isWhole(item); !mended && item.Kind == kind {
			return verdict, outOfStep
		}
		return peer.Accept(item)
	})
	h.bob.ChangeGroup(h.group.ID, driver.Settings{Description: "changed"})
	h.bob.Send(h.group.Handle, "hello")
	whole := h.awaitChange("the whole state again", func(item protocol.Item) bool { return isWhole(item) && item.ID != first.ID })
	trial.Equal(h.T, "its description", whole.Thing.Profile.Description, "changed")
	trial.Equal(h.T, "its members", byDID(whole.Members...), byDID(first.Members...))
	h.heardIs(h.peer, "hello")
}

func followsOnlyByConsent(s *scene) {
	f := s.found()
	s.approve(s.alice.DID)
	f.pass(refused(notFollowing), f.group.Add(s.bob.DID, s.node.Document.ID), f.group.Whole(), f.event(s.alice, "hello"))
	trial.Equal(s.T, "the agent's groups", s.bob.Groups(), nil)

	s.Step("an agent that is invited, and has not answered")
	f.pass(protocol.Accepted, f.introduction(s.alice, s.bob))
	f.pass(refused(notFollowing), f.group.Whole(), f.event(s.alice, "hello"))
	trial.Equal(s.T, "the agent's groups", s.bob.Groups(), nil)
	s.inboxLacks(s.bob, "hello")
}

// inboxLacks requires an agent not to have a text, whatever else it has.
func (s *scene) inboxLacks(agent *driver.Agent, text string) {
	if slices.ContainsFunc(agent.Inbox(), func(m driver.Message) bool { return m.Text() == text }) {
		s.Failf("%s has the message %q", agent.Handle, text)
	}
}

func withdrawsConscripts(f *followed) {
	dave := f.addAgent("dave")
	change := f.group.Add(dave.DID, f.node.Document.ID)
	f.pass(protocol.Accepted, change, f.event(f.alice, "hello"))
	trial.Equal(f.T, "the withdrawal's joined_at", f.withdrawal(dave).JoinedAt, change.Members[0].JoinedAt)
	postsAre(f.T, f.bob, "hello")
	inboxIs(f.T, dave)
	trial.Equal(f.T, "the agent's groups", dave.Groups(), nil)
}

func withstandsSquatting(f *followed) {
	did := strings.Replace(f.bob.DID, "bob-"+f.ID, "dave-"+f.ID, 1)
	// The protocol names no verdict on a member that is listed with the wrong node.
	f.verdicts(f.peer.Signed(f.group.Add(did, f.peer.DID)))
	dave := f.addAgent("dave")
	if dave.DID != did {
		f.Skipf("an agent's DID on %s does not follow from its name", f.node.Domain)
	}
	trial.Equal(f.T, "the agent's groups", dave.Groups(), nil)
}

func stopsFollowing(f *followed) {
	f.pass(protocol.Accepted, f.group.Remove(f.bob.DID))
	f.pass(refused(notFollowing), f.event(f.alice, "hello"))
	f.Step("a home that lists the agent again")
	f.pass(refused(notFollowing), f.group.Add(f.bob.DID, f.node.Document.ID), f.group.Whole(), f.event(f.alice, "hello"))
	trial.Equal(f.T, "the agent's groups", f.bob.Groups(), nil)
	f.inboxIs()
}

func dropsNonFollowers(h *hosted) {
	_, carol := h.newPeer()
	for _, agent := range []*peer.Agent{carol, h.alice, h.newAgent("erin")} {
		h.join(agent)
	}
	h.describe("in step")
	h.peer.Judge(func(item protocol.Item) (string, string) {
		if item.Kind == protocol.KindEvent {
			return protocol.Refused, notFollowing
		}
		return peer.Accept(item)
	})
	h.bob.Send(h.group.Handle, "hello")
	h.Await("the node's members are out", func() bool { return len(h.bob.Members(h.group.ID)) <= 2 })
	h.membersAre(h.group.ID, h.bob.DID, carol.DID)
}

func holdsToTerms(s *scene) {
	f := s.found()
	f.Together(2, func(i int) {
		if i == 0 {
			s.bob.Join(f.shown())
			return
		}
		f.proposed(s.bob, "join")
		whole := f.group.Whole()
		whole.Thing.Profile.Isolated = true
		f.verdicts(f.peer.Signed(whole))
	})
	f.withdrawal(s.bob)
	trial.Equal(f.T, "the agent's groups", f.bob.Groups(), nil)
}
