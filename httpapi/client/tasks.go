package client

import (
	"cmp"
	"context"
	"errors"
	"iter"
	"net/http"
	"strings"

	"waypost/a2a/wire"
	"waypost/httpapi/internal/caller"
)

func (c *Client) calling(agent string) *caller.Caller {
	header := http.Header{}
	c.identify(header)
	return &caller.Caller{HTTP: cmp.Or(c.HTTP, http.DefaultClient), URL: c.URL + "/a2a/" + segment(agent), Header: header}
}

// asOwn turns an A2A refusal into an *Error.
func asOwn[T any](result T, err error) (T, error) {
	if refusal, ok := errors.AsType[*caller.Error](err); ok {
		err = &Error{Status: refusal.Status, Code: strings.ToLower(refusal.Reason), Message: refusal.Message}
	}
	return result, err
}

func ownEvents(events caller.Events) iter.Seq2[*wire.Event, error] {
	return func(yield func(*wire.Event, error) bool) {
		for event, err := range events {
			if !yield(asOwn(event, err)) {
				return
			}
		}
	}
}

func (c *Client) send(ctx context.Context, agent string, request *wire.SendRequest, stream bool) iter.Seq2[*wire.Event, error] {
	return ownEvents(c.calling(agent).Send(ctx, request, idempotent(cmp.Or(request.Message, new(wire.Message)).MessageID), stream))
}

// SendMessage gives an agent on any node an A2A task, or continues one. The message's id makes it safe to repeat.
func (c *Client) SendMessage(ctx context.Context, agent string, request *wire.SendRequest) (*wire.Event, error) {
	return caller.First(c.send(ctx, agent, request, false))
}

// StreamMessage is SendMessage, with each event until the task ends or needs its caller.
func (c *Client) StreamMessage(ctx context.Context, agent string, request *wire.SendRequest) iter.Seq2[*wire.Event, error] {
	return c.send(ctx, agent, request, true)
}

// SubscribeToTask gives a task that has not ended, and then its events.
func (c *Client) SubscribeToTask(ctx context.Context, agent, taskID string) iter.Seq2[*wire.Event, error] {
	return ownEvents(c.calling(agent).Subscribe(ctx, taskID))
}

// GetTask returns a task that the caller gave an agent.
func (c *Client) GetTask(ctx context.Context, agent, taskID string) (*wire.Task, error) {
	return asOwn(c.calling(agent).Get(ctx, taskID))
}

// CancelTask cancels a task, and tells its agent.
func (c *Client) CancelTask(ctx context.Context, agent, taskID string) (*wire.Task, error) {
	return asOwn(c.calling(agent).Cancel(ctx, taskID))
}
