package federation

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"waypost/did"
	"waypost/internal/codec"
	"waypost/internal/egress"
	"waypost/internal/fault"
)

const maxSearchedPeers = 32

var searchLimits = egress.Limits{Time: 10 * time.Second, Bytes: 2 << 20}

// PeerResults is what one allowed domain has found in its own directory.
type PeerResults struct {
	Domain string
	Items  []json.RawMessage
	Total  int
	Err    error
}

// SearchPeers gets a page of every allowed domain's public directory, at a path with its
// query. It returns once all have answered or the time is up.
func (r *Registry) SearchPeers(ctx context.Context, by *Principal, target string, within time.Duration) ([]*PeerResults, error) {
	if err := by.MustBeKnown(); err != nil {
		return nil, err
	}
	if by.stranger() {
		return nil, fault.Forbidden.New("not_your_agent", "only this node's own callers may search its peers")
	}
	rules, err := r.rules(r.db.Read(ctx))
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, within)
	defer cancel()
	var results []*PeerResults
	var asking sync.WaitGroup
	var asked sync.Map // several domains may be one node's
	asked.Store(r.NodeDID(), true)
	for _, rule := range rules {
		domain, _ := did.ParseHost(rule.Domain) // it was parsed before it was stored
		if rule.Rule != Allow || len(results) == maxSearchedPeers || slices.ContainsFunc(results, func(p *PeerResults) bool { return p.Domain == rule.Domain }) {
			continue
		}
		found := &PeerResults{Domain: rule.Domain}
		results = append(results, found)
		asking.Go(func() {
			node, err := r.NodeOf(ctx, domain)
			if _, twice := asked.LoadOrStore(node, true); err == nil && !twice {
				err = r.searchPeer(ctx, node, domain, target, found)
			}
			if found.Err = err; err != nil && ctx.Err() != nil {
				found.Err = fmt.Errorf("it did not answer within %s", within)
			}
		})
	}
	asking.Wait()
	return results, nil
}

func (r *Registry) searchPeer(ctx context.Context, node did.Web, domain did.Host, target string, found *PeerResults) error {
	res, err := r.client.Get(ctx, node.Host().Origin()+target, "application/json", searchLimits)
	if err != nil {
		return fmt.Errorf("cannot reach it: %s", egress.Explain(err))
	}
	var page struct {
		Items []json.RawMessage `json:"items"`
		Total int               `json:"total_estimate"`
	}
	if res.Status != http.StatusOK || codec.CheckDepth(res.Body, codec.MaxDepth) != nil || codec.Unmarshal(res.Body, &page) != nil {
		return fmt.Errorf("it answered %d, and not with a page of a directory", res.Status)
	}
	// A peer may list only what is under its own domains, or it could put its agent's id beside another's handle.
	found.Total, found.Items = max(page.Total, 0), slices.DeleteFunc(page.Items, func(raw json.RawMessage) bool {
		var item struct {
			Handle string `json:"handle"`
			DID    string `json:"did"`
		}
		_ = codec.Unmarshal(raw, &item) // without a handle it is left out
		handle, _ := ParseAddress(strings.TrimPrefix(item.Handle, "#"))
		if !handle.isHandle() || (!domain.Covers(handle.host) && !node.Host().Covers(handle.host)) || r.mustNotBeBlocked(ctx, handle.host) != nil {
			return true
		}
		if web, err := did.ParseWeb(item.DID); err == nil {
			r.sightings.Add(web.UUID(), web)
		}
		return false
	})
	return nil
}
