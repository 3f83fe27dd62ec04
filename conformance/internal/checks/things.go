package checks

import (
	"net/http"
	"net/url"
	"slices"
	"strings"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func thingChecks() []Check {
	return []Check{
		asHome("HOME-1", "derives a group's id from its home, and raises the revision with each change", derivesThingIDs),
		asMember("HOME-1", "refuses an item whose thing's id is not derived from its sender", checksThingIDs),
		onEach("HOME-2", "its domain names the node, whose document says where proposals go", namesHome),
		onEach("HOME-2", "joins a group whose handle's domain names a home elsewhere", findsHomes),
		onEach("HOME-2", "shows no group under a handle whose domain names another home", doubtsHandles),
	}
}

func derivesThingIDs(h *hosted) {
	h.join(h.alice)
	header := h.awaitChange("the whole state", isWhole).Thing
	trial.Equal(h.T, "the kind and the handle", []string{header.Kind, header.Handle}, []string{protocol.ThingGroup, h.handle})
	trial.Equal(h.T, "the id", h.group.ID, header.DerivedID(h.node.Document.ID))
	for _, text := range numbers(3) {
		next := h.describe(text).Thing
		if next.Revision <= header.Revision {
			h.Failf("the revision %d follows %d", next.Revision, header.Revision)
		}
		header = next
	}
}

func checksThingIDs(f *followed) {
	other, mallory := f.newPeer()
	f.approve(f.alice.DID)
	dave := f.addAgent("dave")
	items := []protocol.Item{f.event(f.alice, "hello"), f.introduction(f.alice, dave), f.group.Add(mallory.DID, other.DID)}
	for _, item := range items {
		f.Step("the home's %s from another node", item.Kind)
		f.expect(other.Signed(item), refused("invalid_item"))
		for field, spoil := range map[string]func(*protocol.Header){
			"id":         func(h *protocol.Header) { h.ID = protocol.NewID() },
			"handle":     func(h *protocol.Header) { h.Handle = "other-" + h.Handle },
			"created_at": func(h *protocol.Header) { h.CreatedAt-- },
		} {
			f.Step("the %s with another %s", item.Kind, field)
			spoiled := item
			spoil(&spoiled.Thing)
			f.pass(refused("invalid_item"), spoiled)
		}
	}
	f.inboxIs()
	f.invitedTo(dave)
	f.membersAre(f.group.ID, f.alice.DID, f.bob.DID)
	f.Step("the items as they were")
	f.pass(protocol.Accepted, items...)
}

func namesHome(s *scene) {
	var descriptor protocol.Descriptor
	s.Must(s.finger(url.Values{"resource": {protocol.Origin(s.node.Domain)}}).Into(&descriptor))
	if !slices.Contains(descriptor.Aliases, s.node.Document.ID) {
		s.Failf("the domain's aliases are %q, without %s", descriptor.Aliases, s.node.Document.ID)
	}
	s.statusIs(s.finger(url.Values{"resource": {protocol.Origin(s.peer.Host)}}), http.StatusNotFound, "")
	homes := s.node.Document.Endpoints(protocol.HomeService)
	if len(homes) == 0 {
		s.Failf("the document has no %s service", protocol.HomeService)
	}
	if u, err := url.Parse(homes[0]); err != nil || !strings.HasPrefix(homes[0], protocol.Origin(u.Host)+"/") {
		s.Failf("the service %q is not a URL that nodes may post to", homes[0])
	}
}

func findsHomes(s *scene) {
	f := s.foundAt(s.network.Site(s.T))
	f.join(s.bob)
	trial.Equal(s.T, "the agent's groups", s.bob.Groups(), []driver.Group{{ID: f.group.ID, Handle: f.shown()}})
}

func doubtsHandles(s *scene) {
	company := s.network.Site(s.T)
	f := s.foundAt(company)
	company.Name(company.Node("", s.node.Document).DID)
	s.approve(s.alice.DID)
	// The protocol names no verdict. A node may also keep the invitation, and leave the handle out.
	s.verdicts(s.peer.Signed(f.introduction(s.alice, s.bob)))
	for _, invitation := range s.bob.Invitations() {
		if invitation.GroupHandle == f.shown() {
			s.Failf("the agent is shown an invitation to %s", f.shown())
		}
	}
	if response := s.bob.Join(f.shown()); response.OK() {
		s.Failf("%s, want a failure", response)
	}
	trial.Equal(s.T, "the number of proposals at the false home", len(f.group.Proposals()), 0)
}
