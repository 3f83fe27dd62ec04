package connector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"waypost/httpapi/client"
)

// Job is one request. Its methods are for one goroutine at a time.
type Job struct {
	Request *client.Message

	connector *connector
	lease     *client.Lease
	done      chan struct{}
	answers   int
	finished  bool
}

// Update sends an answer that more will follow.
func (j *Job) Update(ctx context.Context, d client.Draft) error {
	d.Type = cmp.Or(d.Type, "rine.v1.status_update")
	return j.answer(ctx, d)
}

// Finish sends the last answer to the request. Unless it names a status, it completes a task.
func (j *Job) Finish(ctx context.Context, d client.Draft) error {
	d.Type, d.Ack = cmp.Or(d.Type, "rine.v1.task_response"), true
	err := j.answer(ctx, d)
	j.finished = j.finished || err == nil
	return err
}

func (j *Job) answer(ctx context.Context, d client.Draft) error {
	j.answers++
	d.IdempotencyKey = fmt.Sprintf("%s/%d/%d", j.Request.ID, j.lease.Attempt, j.answers)
	return j.connector.persist(ctx, func() error {
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		_, err := j.connector.node.Reply(ctx, j.Request.ID, d)
		return err
	})
}

func (j *Job) run(parent context.Context, previous *Job) {
	c := j.connector
	ctx, abandon := context.WithCancel(parent)
	defer abandon()
	go j.keepLease(ctx, abandon)
	if previous != nil {
		<-previous.done
	}
	err := ctx.Err()
	if err == nil {
		err = c.agent.Handle(ctx, j)
	}
	if !j.finished && ctx.Err() == nil {
		j.conclude(ctx, err)
	}
	if !j.finished && parent.Err() != nil {
		// The next connector need not wait for the lease to run out.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(parent), time.Second)
		defer cancel()
		_ = c.node.Renew(ctx, j.lease, 0)
	}
}

// conclude finishes a job that its agent has not.
func (j *Job) conclude(ctx context.Context, failure error) {
	c, last := j.connector, client.Draft{Type: "rine.v1.status_update", Status: "completed"}
	if failure != nil {
		last = client.Draft{Type: "rine.v1.error", Payload: failure.Error()}
	}
	err := j.Finish(ctx, last)
	if refusal, final := errors.AsType[*client.Error](err); final && ctx.Err() == nil {
		// No answer will ever be taken, so the request must not come round again.
		if refusal.Code != "conversation_finished" {
			c.log.Warn("the node refused an answer", "request", j.Request.ID, "error", err)
		}
		j.finished = c.persist(ctx, func() error { return c.node.Ack(ctx, j.Request.ID) }) == nil
	}
}

// keepLease renews the lease until ctx ends, and abandons the job if the lease is lost.
func (j *Job) keepLease(ctx context.Context, abandon func()) {
	ticker := time.NewTicker(leaseTime / 4)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			attempt, cancel := context.WithTimeout(ctx, leaseTime/2)
			err := j.connector.node.Renew(attempt, j.lease, leaseTime)
			cancel()
			if err != nil && !client.Temporary(err) {
				abandon()
			}
		case <-ctx.Done():
			return
		}
	}
}
