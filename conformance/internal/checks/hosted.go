package checks

import (
	"net/http"
	"slices"
	"strings"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

// hosted is a scene with a group whose home is the node under test. Bob is its admin, and at first its only member.
type hosted struct {
	*scene
	group  driver.Group
	handle string // as it is between nodes
}

func (s *scene) host(settings driver.Settings) *hosted {
	h := &hosted{scene: s, group: s.bob.CreateGroup(settings)}
	h.handle = strings.TrimPrefix(h.group.Handle, "#")
	s.Cleanup(h.disband)
	return h
}

// disband deletes the group, and stays until the node's outbox is rid of the news of that.
func (h *hosted) disband() {
	members := h.bob.Members(h.group.ID)
	h.Must(h.bob.DeleteGroup(h.group.ID).Into(nil))
	h.Within(parting, func() bool {
		return !slices.ContainsFunc(members, func(did string) bool {
			return h.nodeOf[did] != nil && !slices.ContainsFunc(h.changes(h.nodeOf[did]), func(item protocol.Item) bool { return item.Ended })
		})
	})
}

func (h *hosted) proposal(from *peer.Agent, action string, body protocol.Body) protocol.Proposal {
	return from.Propose(h.node.Document.ID, h.group.ID, action, body)
}

// postOf returns the body of a post with a text.
func postOf(text string) protocol.Body {
	return protocol.Body{Type: protocol.TypePlain, Content: protocol.Say(text)}
}

// speech returns the proposal to post a text.
func (h *hosted) speech(from *peer.Agent, text string) protocol.Proposal {
	return h.proposal(from, "post", postOf(text))
}

// signed returns a proposal as its author's node signs it.
func (s *scene) signed(p protocol.Proposal) string { return p.Sign(s.nodeOf[p.From].Key) }

// propose takes a proposal to the node under test, honestly.
func (s *scene) propose(p protocol.Proposal) *protocol.Response {
	return s.node.Do(s.nodeOf[p.From].Submit(s.signed(p)))
}

// takes requires a proposal to be taken.
func (s *scene) takes(p protocol.Proposal) (ruling protocol.Ruling) {
	response := s.propose(p)
	s.statusIs(response, http.StatusOK, "")
	s.Must(response.Into(&ruling))
	return ruling
}

// join has an agent approved and joined, and returns its membership's joined_at.
func (h *hosted) join(agent *peer.Agent) int64 {
	h.approve(agent.DID)
	return h.enter(agent)
}

// joinAsGuest has an agent invited and joined, so that it is a member without being approved.
func (h *hosted) joinAsGuest(agent *peer.Agent) {
	h.bob.Invite(h.group.ID, agent.DID)
	h.enter(agent)
}

func (h *hosted) enter(agent *peer.Agent) int64 {
	var joined protocol.Joined
	h.Must(protocol.Decode(h.takes(h.proposal(agent, "join", protocol.Body{})).Result, &joined))
	if joined.JoinedAt == 0 {
		h.Failf("the result of joining is %+v, want a joined_at", joined)
	}
	return joined.JoinedAt
}

// membersAre requires Bob to be shown exactly these members of a group.
func (s *scene) membersAre(group string, dids ...string) {
	trial.Equal(s.T, "the list of members", s.bob.Members(group), slices.Sorted(slices.Values(dids)))
}

// changes returns the group's changes that a scripted node has taken.
func (h *hosted) changes(at *peer.Node) []protocol.Item {
	return slices.DeleteFunc(at.Taken(protocol.KindChange), func(item protocol.Item) bool { return item.Thing.ID != h.group.ID })
}

// awaitChange waits until the first scripted node has taken a change that matches.
func (h *hosted) awaitChange(what string, matches func(protocol.Item) bool) protocol.Item {
	return awaitOne(h.T, "the scripted peer has "+what, func() []protocol.Item { return h.changes(h.peer) }, matches)
}

func isWhole(item protocol.Item) bool { return item.Kind == protocol.KindChange && item.After == 0 }

// describe has Bob change the group's description, and returns the change that brings it to the first scripted node.
func (h *hosted) describe(text string) protocol.Item {
	h.bob.ChangeGroup(h.group.ID, driver.Settings{Description: text})
	return h.awaitChange("the description "+text, func(item protocol.Item) bool { return item.Thing.Profile.Description == text })
}

// heard returns the proposals of the events that a scripted node has taken, each verified against its author's node.
func (h *hosted) heard(at *peer.Node) (proposals []protocol.Proposal) {
	for _, event := range at.Taken(protocol.KindEvent) {
		p, err := protocol.OpenProposal(event.Signed, h.node.Document)
		if author := h.nodeOf[p.From]; author != nil {
			p, err = protocol.OpenProposal(event.Signed, &author.Document)
		}
		h.Must(err)
		proposals = append(proposals, p)
	}
	return proposals
}

// hears waits until a scripted node has the post with a text.
func (h *hosted) hears(at *peer.Node, text string) protocol.Proposal {
	return awaitText(h.T, "the scripted peer", text, func() []protocol.Proposal { return h.heard(at) },
		func(p protocol.Proposal) string { return p.Body.Content.Text() })
}

// heardIs waits until a scripted node has the last of these posts, and requires it to have exactly these.
func (h *hosted) heardIs(at *peer.Node, texts ...string) {
	h.hears(at, texts[len(texts)-1])
	var got []string
	for _, p := range h.heard(at) {
		got = append(got, p.Body.Content.Text())
	}
	trial.Equal(h.T, "what the scripted peer heard", got, texts)
}

// postsAre waits until an agent has the last of these texts, and requires its inbox to hold exactly these.
func postsAre(t *trial.T, agent *driver.Agent, texts ...string) {
	received(t, agent, texts[len(texts)-1])
	inboxIs(t, agent, texts...)
}
