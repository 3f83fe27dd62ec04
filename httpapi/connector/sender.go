package connector

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"waypost/httpapi/client"
)

const (
	// An answer leaves at once unless this many calls are under way. Those that come meanwhile leave together.
	sharedCalls = 2
	batchItems  = 100
	batchBytes  = 1 << 20
	answerTime  = 3 * time.Minute // enough for the largest on a slow link
)

// sender carries all jobs' answers to the node, as many in one call as are waiting.
type sender struct {
	ctx  context.Context
	node *client.Client
	log  *slog.Logger

	mu    sync.Mutex // also for every queue
	ready []*queue   // those that wait for a shared call
	calls int
}

// schedule has a queue's answers sent, if it has any that are not on their way.
func (s *sender) schedule(q *queue) {
	switch {
	case q.scheduled || len(q.replies) == 0 || q.lingers():
		return
	case q.alone || sizeOf(q.replies[0]) > batchBytes:
		go s.call([]*queue{q}, q.take(1, 0))
	default:
		if s.ready = append(s.ready, q); s.calls < sharedCalls {
			s.calls++
			go s.share()
		}
	}
	q.scheduled = true
}

// share makes calls for as long as any queue is ready.
func (s *sender) share() {
	for {
		var queues []*queue
		var batch []client.Reply
		s.mu.Lock()
		for size := 0; len(s.ready) > 0 && len(batch) < batchItems && size < batchBytes; s.ready = s.ready[1:] {
			for _, reply := range s.ready[0].take(batchItems-len(batch), batchBytes-size) {
				batch, size = append(batch, reply), size+sizeOf(reply)
			}
			queues = append(queues, s.ready[0])
		}
		if len(queues) == 0 {
			s.calls--
			s.mu.Unlock()
			return
		}
		s.mu.Unlock()
		s.call(queues, batch)
	}
}

// call sends what has been taken from some queues, and tells each what became of its part.
func (s *sender) call(queues []*queue, batch []client.Reply) {
	refusals, err := s.send(batch)
	if err != nil {
		refusals = slices.Repeat([]error{err}, len(batch))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, q := range queues {
		own := refusals[:q.inFlight]
		if refusals = refusals[q.inFlight:]; err != nil && !client.Temporary(err) && len(batch) > 1 {
			q.alone, own = true, nil // that finds the one at fault
		}
		if failure := q.settle(own); failure != nil {
			s.retry(q, failure)
		} else {
			q.scheduled = false
			s.schedule(q)
		}
	}
}

func (s *sender) send(batch []client.Reply) ([]error, error) {
	if len(batch) == 0 {
		return nil, nil
	}
	limit := transferTime
	if sizeOf(batch[0]) > batchBytes {
		limit = answerTime
	}
	ctx, cancel := context.WithTimeout(s.ctx, limit)
	defer cancel()
	if only := batch[0]; only.Claim == "" { // the node is from before there were claims and batches
		_, err := s.node.Answer(ctx, only.Request, only.Draft)
		return []error{err}, nil
	}
	return s.node.AnswerAll(ctx, batch)
}

func (s *sender) retry(q *queue, failure error) {
	if q.pause == 0 && s.ctx.Err() == nil {
		s.log.Warn("a call to the node failed; trying until it succeeds", "error", failure)
	}
	q.pause = backOff(q.pause)
	time.AfterFunc(q.pause, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		q.scheduled = false
		s.schedule(q)
	})
}
