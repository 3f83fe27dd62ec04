package driver

import (
	"net/http"

	"waypost/conformance/internal/protocol"
)

const packetsPath = "/api/v1/packets"

// Packet is a handoff packet as a node shows it to an agent.
type Packet struct {
	ID     string `json:"id"`
	Status string `json:"status"`
	Claim  struct {
		ID string `json:"id"`
	} `json:"claimed_by"`
}

// Hand creates a packet for a handle, with or without a checkpoint.
func (a *Agent) Hand(handle string, checkpoint bool) (p Packet) {
	party := func(id string) map[string]string { return map[string]string{"id": id, "name": id} }
	a.call(http.MethodPost, packetsPath, map[string]any{
		"metadata": map[string]any{"source_agent": party(a.Handle), "target_agent": party(handle)},
		"context":  map[string]string{"summary": "work"}, "hitl": map[string]any{"required": checkpoint, "reason": "a check"},
	}, &p)
	return p
}

// Packet returns a packet. It is empty if the agent's node has none such for it.
func (a *Agent) Packet(id string) (p Packet) {
	if response := a.try(http.MethodGet, packetsPath+"/"+id, nil); response.Status != http.StatusNotFound {
		a.admin.t.Must(response.Into(&p))
	}
	return p
}

// Claim asks for a packet, under the agent's handle.
func (a *Agent) Claim(id string) *protocol.Response {
	return a.try(http.MethodPost, packetsPath+"/"+id+"/claim", map[string]string{"agent_id": a.Handle, "agent_name": a.Handle})
}

// MovePacket changes a packet's status.
func (a *Agent) MovePacket(id, status string) {
	a.call(http.MethodPatch, packetsPath+"/"+id, map[string]string{"status": status}, nil)
}

// Respond asks to answer a packet's checkpoint.
func (a *Admin) Respond(id string) *protocol.Response {
	return a.Do(a.request(a.adminKey, http.MethodPost, packetsPath+"/"+id+"/respond", map[string]string{"response": "yes", "responded_by": "the suite"}))
}
