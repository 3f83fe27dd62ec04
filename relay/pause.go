package relay

import (
	"context"
	"fmt"
	"time"

	"waypost/did"
	"waypost/internal/egress"
	"waypost/internal/fault"
)

// heed pauses a lane if an answer from its destination asks for that, and reports whether it does.
func (l *ledger) heed(ctx context.Context, lane string, res *egress.Response) bool {
	wait := res.RetryAfter()
	if err := l.outbox.Pause(ctx, lane, wait); err != nil {
		l.log.Error("a destination's Retry-After was not recorded", "lane", lane, "error", err)
	}
	return wait > 0
}

// propose posts a proposal to another node, unless that node has asked to be left alone.
func (c courier) propose(ctx context.Context, node did.Web, address string, body []byte, limits egress.Limits) (*egress.Response, error) {
	lane := laneOf(node.String())
	if left, err := c.outbox.Paused(ctx, lane); err != nil {
		return nil, fault.Public(err)
	} else if left > 0 {
		return nil, fmt.Errorf("it has asked not to be called for another %s", max(left.Round(time.Second), time.Second))
	}
	res, err := c.call(ctx, node, address, "application/json", body, limits)
	// A refusal with a code is about this proposal, as when its author's quota is spent, and must not hold up everyone's messages.
	if err == nil && res.RetryAfter() > 0 && refusalIn(res.Body).Code == "" {
		c.heed(ctx, lane, res)
	}
	return res, err
}
