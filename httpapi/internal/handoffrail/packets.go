package handoffrail

import (
	"encoding/json"
	"fmt"
	"net/http"

	"waypost/httpapi/internal/rest"
	"waypost/internal/fault"
	"waypost/relay/handoff"
)

const packets = prefix + "/packets"

func (r routes) mountPackets(f *rest.Family) {
	rest.Handle(f, rest.Op{Route: "POST " + packets, Summary: "Create a packet", Status: http.StatusCreated}, r.create)
	rest.Handle(f, rest.Op{Route: "GET " + packets + "/{id}", Summary: "Get a packet"}, r.get)
	rest.Handle(f, rest.Op{Route: "PATCH " + packets + "/{id}", Summary: "Change a packet"}, r.patch)
	rest.Handle(f, rest.Op{Route: "DELETE " + packets + "/{id}", Summary: "Expire a packet, or delete it for good", Status: http.StatusNoContent}, r.remove)
	rest.Handle(f, rest.Op{Route: "POST " + packets + "/{id}/claim", Summary: "Claim a packet"}, r.claim)
	rest.Handle(f, rest.Op{Route: "POST " + packets + "/{id}/respond", Summary: "Answer a packet's checkpoint"}, r.respond)
	rest.Handle(f, rest.Op{Route: "POST " + packets + "/{id}/chain", Summary: "Create a packet that continues one", Status: http.StatusCreated}, r.chain)
	rest.Handle(f, rest.Op{Route: "GET " + packets + "/{id}/history", Summary: "List a packet's events"}, r.history)
}

type packetPath struct {
	ID string `path:"id"`
}

type packet struct {
	handoff.Packet
	Links map[string]string `json:"_links"`
}

func linked(p *handoff.Packet) *packet {
	self := packets + "/" + p.ID
	links := map[string]string{"self": self, "claim": self + "/claim", "history": self + "/history"}
	if p.Status == handoff.AwaitingHuman {
		links["respond"] = self + "/respond"
	}
	if p.ParentID != nil {
		links["parent"] = packets + "/" + *p.ParentID
	}
	return &packet{Packet: *p, Links: links}
}

func packetOf(p *handoff.Packet, err error) (*packet, error) {
	if err != nil {
		return nil, err
	}
	return linked(p), nil
}

func (r routes) create(c *rest.Call, in *struct{ Body handoff.Draft }) (*packet, error) {
	return packetOf(r.Packets.Create(c, c.By, in.Body))
}

type chainInput struct {
	packetPath
	Body handoff.Draft
}

func (r routes) chain(c *rest.Call, in *chainInput) (*packet, error) {
	return packetOf(r.Packets.Chain(c, c.By, in.ID, in.Body))
}

func (r routes) get(c *rest.Call, in *packetPath) (*packet, error) {
	return packetOf(r.Packets.Get(c, c.By, in.ID))
}

// do answers a lost claim with the winner.
func (r routes) do(c *rest.Call, id string, act handoff.Act) (*packet, error) {
	p, err := r.Packets.Do(c, c.By, id, act)
	if fault.Code(err) == "already_claimed" && p != nil {
		refusal := problemOf(fault.From(err))
		refusal.ClaimedBy, refusal.ClaimedAt = p.Claim, p.Metadata.ClaimedAt
		c.Send(refusal.Status, refusal)
	}
	return packetOf(p, err)
}

type patchInput struct {
	packetPath
	Body handoff.Patch
}

func (r routes) patch(c *rest.Call, in *patchInput) (*packet, error) {
	return r.do(c, in.ID, handoff.Act{Patch: &in.Body})
}

// Claimant is who claims.
type Claimant struct {
	ID        string `json:"agent_id" minLength:"1" maxLength:"255" doc:"A handle that the caller may act as, or without an @ a free label."`
	Name      string `json:"agent_name" minLength:"1" maxLength:"255"`
	Framework string `json:"framework,omitzero" maxLength:"255"`
}

func (c Claimant) act() handoff.Act {
	return handoff.Act{Claim: &handoff.Party{ID: c.ID, Name: c.Name, Framework: c.Framework}}
}

type claimInput struct {
	packetPath
	Body Claimant
}

func (r routes) claim(c *rest.Call, in *claimInput) (*packet, error) {
	return r.do(c, in.ID, in.Body.act())
}

type responseInput struct {
	packetPath
	Body handoff.Response
}

func (r routes) respond(c *rest.Call, in *responseInput) (*packet, error) {
	return r.do(c, in.ID, handoff.Act{Respond: &in.Body})
}

type removal struct {
	packetPath
	Hard bool `query:"hard"`
}

func (r routes) remove(c *rest.Call, in *removal) (*rest.None, error) {
	return nil, r.Packets.Delete(c, c.By, in.ID, in.Hard)
}

type event struct {
	ID        string          `json:"id"`
	PacketID  string          `json:"packet_id" format:"uuid"`
	Type      string          `json:"event_type"`
	Action    string          `json:"action" doc:"The same as event_type."`
	Actor     string          `json:"actor"`
	Details   json.RawMessage `json:"details"`
	Timestamp string          `json:"timestamp" format:"date-time"`
}

func eventOf(e handoff.Event) event {
	return event{fmt.Sprint(e.PacketID, ".", e.Number), e.PacketID, e.Type, e.Type, e.Actor, e.Details, e.CreatedAt.String()}
}

type history struct {
	PacketID string  `json:"packet_id"`
	Events   []event `json:"events"`
}

func (r routes) history(c *rest.Call, in *packetPath) (*history, error) {
	events, err := r.Packets.History(c, c.By, in.ID)
	return &history{PacketID: in.ID, Events: rest.Map(events, eventOf)}, err
}
