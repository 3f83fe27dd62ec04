package connector

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"waypost/httpapi/client"
)

const (
	typeStatus = "rine.v1.status_update"
	typeError  = "rine.v1.error"
)

// Job is one request. Its methods are for one goroutine at a time.
type Job struct {
	Request *client.Message

	connector *connector
	lease     atomic.Pointer[client.Lease]
	previous  *Job // in the same conversation; written under the connector's lock
	stop      context.CancelCauseFunc
	stopped   func() error
	done      chan struct{}
	answers   int
	finished  bool

	// What a keeper has done for it already.
	forwarded, canceledUpstream bool
}

func over(status string) bool {
	return slices.Contains([]string{"completed", "failed", "canceled", "rejected"}, status)
}

func (j *Job) cancels() bool { return over(j.Request.MovedTo) }

// Conversation returns the request's conversation as it is now, or ErrCanceled if it is over.
func (j *Job) Conversation(ctx context.Context) (*client.Conversation, error) {
	conversation, err := j.connector.conversation(ctx, j.Request.ConversationID)
	if err == nil && over(conversation.Status) {
		j.stop(ErrCanceled)
		return conversation, ErrCanceled
	}
	return conversation, err
}

func (c *connector) conversation(ctx context.Context, id string) (conversation *client.Conversation, err error) {
	err = c.persist(ctx, func() (err error) {
		conversation, err = c.node.Conversation(ctx, id)
		return err
	})
	return conversation, err
}

// Update sends an answer that more will follow.
func (j *Job) Update(ctx context.Context, d client.Draft) error {
	d.Type = cmp.Or(d.Type, typeStatus)
	return j.answer(ctx, d)
}

// Finish sends the last answer to the request. Unless it names a status, it completes a task.
func (j *Job) Finish(ctx context.Context, d client.Draft) error {
	d.Type, d.Ack = cmp.Or(d.Type, "rine.v1.task_response"), true
	if d.Artifact != nil {
		d.Status = cmp.Or(d.Status, "completed")
	}
	err := j.answer(ctx, d)
	j.finished = j.finished || err == nil
	return err
}

func (j *Job) answer(ctx context.Context, d client.Draft) error {
	j.answers++
	d.Brief = true
	d.IdempotencyKey = fmt.Sprintf("%s/%d/%d", j.Request.ID, j.lease.Load().Attempt, j.answers)
	err := j.connector.persist(ctx, func() error {
		ctx, cancel := context.WithTimeout(ctx, time.Minute)
		defer cancel()
		_, err := j.connector.node.Answer(ctx, j.Request, d)
		return err
	})
	if refusal, ok := errors.AsType[*client.Error](err); ok && refusal.Code == "conversation_finished" {
		j.stop(ErrCanceled)
		return ErrCanceled
	}
	return err
}

// settle finishes the job without a word.
func (j *Job) settle(ctx context.Context) error {
	err := j.connector.persist(ctx, func() error { return j.connector.node.Ack(ctx, j.Request.ID) })
	j.finished = err == nil
	return err
}

func canceled(ctx context.Context) bool { return errors.Is(context.Cause(ctx), ErrCanceled) }

// run sees a job through. Its own context ends with it; running lasts as long as the connector.
func (j *Job) run(ctx, running context.Context) {
	leased, release := context.WithCancel(running)
	defer release()
	go j.keepLease(leased)
	err := j.work(ctx)
	if !j.finished && ctx.Err() == nil {
		j.conclude(ctx, err)
	}
	switch {
	case j.finished:
	case running.Err() != nil:
		// The next connector need not wait for the lease to run out.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(running), time.Second)
		defer cancel()
		_, _ = j.connector.node.Renew(ctx, j.lease.Load(), 0)
	case ctx.Err() == nil || canceled(ctx):
		// No answer will ever be taken, so the request must not come round again. If this fails, it does.
		_ = j.settle(running)
	}
}

func (j *Job) work(ctx context.Context) error {
	agent := j.connector.agent
	keeper, keeps := agent.(keeper)
	if j.previous != nil {
		if keeps && !j.cancels() {
			keeper.interject(ctx, j)
		}
		<-j.previous.done
	}
	switch {
	case j.cancels():
		if keeps {
			keeper.cancel(ctx, j)
		}
		return j.settle(ctx)
	case j.Request.IsKey():
		return j.settle(ctx)
	case ctx.Err() != nil:
		return ctx.Err()
	case j.repeated() && !j.held(ctx):
		j.finished = true
		return nil
	}
	return agent.Handle(ctx, j)
}

// repeated reports whether the request has been leased before.
func (j *Job) repeated() bool { return j.lease.Load().Attempt > 1 }

// held reports whether the request is still this job's to answer. The last answer of
// an earlier attempt may have reached the node just after this one was leased.
func (j *Job) held(ctx context.Context) bool {
	err := j.connector.persist(ctx, func() error {
		_, err := j.connector.node.Renew(ctx, j.lease.Load(), leaseTime)
		return err
	})
	return err == nil || ctx.Err() != nil
}

// superseded reports whether a later request of the same conversation is waiting.
func (j *Job) superseded() bool {
	j.connector.mu.Lock()
	defer j.connector.mu.Unlock()
	return j.connector.last[j.Request.ConversationID] != j
}

// conclude finishes a job that its agent has not.
func (j *Job) conclude(ctx context.Context, failure error) {
	last := client.Draft{Type: typeStatus, Status: "completed"}
	if failure != nil {
		last = client.Draft{Type: typeError, Payload: failure.Error()}
		j.connector.log.Warn("a task failed", "task", j.Request.ConversationID, "cause", failure)
	}
	err := j.Finish(ctx, last)
	if _, refused := errors.AsType[*client.Error](err); err != nil && !refused && ctx.Err() == nil {
		// It could not be encrypted, and the caller must still learn that it is over.
		err = j.Finish(ctx, client.Draft{Type: typeError, Payload: "this agent cannot encrypt its answer", Cleartext: true})
	}
	if err != nil && ctx.Err() == nil {
		j.connector.log.Warn("the node refused an answer", "request", j.Request.ID, "error", err)
	}
}

// keepLease renews the lease until ctx ends. It stops the job if the lease is lost,
// or the conversation has ended: a cancellation may be stuck behind a full load of work.
func (j *Job) keepLease(ctx context.Context) {
	ticker := time.NewTicker(leaseTime / 4)
	defer ticker.Stop()
	var refused *client.Lease
	for {
		select {
		case <-ticker.C:
			attempt, cancel := context.WithTimeout(ctx, leaseTime/2)
			lease := j.lease.Load()
			status, err := j.connector.node.Renew(attempt, lease, leaseTime)
			cancel()
			switch lost := err != nil && !client.Temporary(err); {
			case lost && lease == refused:
				j.stop(err)
			case lost:
				refused = lease // this connector may be about to hand over a newer one
			case over(status) && !j.cancels():
				j.stop(ErrCanceled)
			}
		case <-ctx.Done():
			return
		}
	}
}
