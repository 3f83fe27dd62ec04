package handoffrail

import (
	"net/http"

	"waypost/httpapi/internal/rest"
	"waypost/internal/fault"
	"waypost/relay/handoff"
)

func (r routes) mountBatches(f *rest.Family) {
	const batch = "POST " + packets + "/batch"
	rest.Handle(f, rest.Op{Route: batch, Summary: "Create up to 50 packets, each by itself", Status: http.StatusCreated}, r.createMany)
	rest.Handle(f, rest.Op{Route: batch + "/claim", Summary: "Claim up to 50 packets, each by itself"}, r.claimMany)
	rest.Handle(f, rest.Op{Route: batch + "/complete", Summary: "Complete up to 50 claimed packets, each by itself"}, r.completeMany)
}

type batchError struct {
	Index    int    `json:"index"`
	PacketID string `json:"packet_id,omitzero"`
	Error    string `json:"error"`
}

type batchResult struct {
	Created   []*packet    `json:"created,omitzero"`
	Claimed   []*packet    `json:"claimed,omitzero"`
	Completed []*packet    `json:"completed,omitzero"`
	Errors    []batchError `json:"errors"`
}

// each takes one step for each id, and sorts the results.
func each(c *rest.Call, verb string, ids []string, step func(int) (*handoff.Packet, error)) (done []*packet, failed []batchError, err error) {
	if _, err := c.By.Scopes(verb, "packets"); err != nil {
		return nil, nil, err
	}
	done = []*packet{}
	for i, id := range ids {
		if p, err := step(i); err != nil {
			failed = append(failed, batchError{i, id, fault.From(err).Message})
		} else {
			done = append(done, linked(p))
		}
	}
	return done, failed, nil
}

type drafts struct {
	Packets []handoff.Draft `json:"packets" minItems:"1" maxItems:"50"`
}

func (r routes) createMany(c *rest.Call, in *struct{ Body drafts }) (*batchResult, error) {
	done, failed, err := each(c, "create", make([]string, len(in.Body.Packets)), func(i int) (*handoff.Packet, error) {
		return r.Packets.Create(c, c.By, in.Body.Packets[i])
	})
	return &batchResult{Created: done, Errors: failed}, err
}

// Selection names packets.
type Selection struct {
	IDs []string `json:"packet_ids" minItems:"1" maxItems:"50"`
}

type claims struct {
	Selection
	Claimant
}

func (r routes) claimMany(c *rest.Call, in *struct{ Body claims }) (*batchResult, error) {
	done, failed, err := each(c, "update", in.Body.IDs, func(i int) (*handoff.Packet, error) { return r.Packets.Do(c, c.By, in.Body.IDs[i], in.Body.act()) })
	return &batchResult{Claimed: done, Errors: failed}, err
}

func (r routes) completeMany(c *rest.Call, in *struct{ Body Selection }) (*batchResult, error) {
	done, failed, err := each(c, "update", in.Body.IDs, func(i int) (*handoff.Packet, error) {
		return r.Packets.Do(c, c.By, in.Body.IDs[i], handoff.Act{Complete: true})
	})
	return &batchResult{Completed: done, Errors: failed}, err
}
