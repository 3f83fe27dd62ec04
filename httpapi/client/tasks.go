package client

import (
	"context"
	"net/http"
	"strings"

	"waypost/a2a/wire"
)

type rpcError struct {
	Message string `json:"message"`
	Data    []struct {
		Reason string `json:"reason"`
	} `json:"data"`
}

func (e *rpcError) reason() string {
	if len(e.Data) == 0 {
		return ""
	}
	return e.Data[0].Reason
}

type rpcResponse[T any] struct {
	Result *T        `json:"result"`
	Error  *rpcError `json:"error"`
}

func (r *rpcResponse[T]) outcome() (*T, error) {
	switch {
	case r.Error != nil:
		return nil, &Error{Status: http.StatusOK, Code: strings.ToLower(r.Error.reason()), Message: r.Error.Message}
	case r.Result == nil:
		return nil, &Error{Status: http.StatusBadGateway, Message: "the node's answer has no result"}
	}
	return r.Result, nil
}

func call[T any](ctx context.Context, c *Client, agent, method, idempotencyKey string, params any) (*T, error) {
	header := idempotent(idempotencyKey)
	header.Set("A2A-Version", "1.0")
	body := map[string]any{"jsonrpc": "2.0", "id": 1, "method": method, "params": params}
	response, err := fetch[rpcResponse[T]](ctx, c, http.MethodPost, "/a2a/"+segment(agent), header, body)
	if err != nil {
		return nil, err
	}
	return response.outcome()
}

// SendMessage gives an agent on any node an A2A task. The message's id makes it safe to repeat.
func (c *Client) SendMessage(ctx context.Context, agent string, request *wire.SendRequest) (*wire.Event, error) {
	var key string
	if request.Message != nil {
		key = request.Message.MessageID
	}
	return call[wire.Event](ctx, c, agent, "SendMessage", key, request)
}

// GetTask returns a task that the caller gave an agent.
func (c *Client) GetTask(ctx context.Context, agent, taskID string) (*wire.Task, error) {
	return call[wire.Task](ctx, c, agent, "GetTask", "", wire.TaskRequest{ID: taskID})
}
