package connector

import (
	"context"

	"waypost/httpapi/client"
)

// Echo is an agent that answers each request with the request's own payload.
type Echo struct{}

// Handle implements Agent.
func (Echo) Handle(ctx context.Context, job *Job) error {
	if job.Request.Unreadable != "" {
		return errUnreadable
	}
	return job.Finish(ctx, client.Draft{Payload: job.Request.Payload})
}
