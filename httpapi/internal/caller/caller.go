// Package caller makes A2A calls to any server: a Waypost node, or the agent behind a connector.
package caller

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/tmaxmax/go-sse"

	"waypost/a2a/wire"
	"waypost/a2a/wire/wire03"
	"waypost/internal/codec"
)

// A task holds many messages, so an answer may be far larger than one.
const maxAnswer = 256 << 20

// Binding is a way of speaking A2A.
type Binding int

// The bindings.
const (
	JSONRPC Binding = iota
	HTTPJSON
	JSONRPC03
)

// Caller calls one agent.
type Caller struct {
	HTTP    *http.Client
	URL     string
	Binding Binding
	Tenant  string
	Header  http.Header
}

// Error is a server's refusal.
type Error struct {
	Status  int    // the HTTP status
	Code    int64  // the JSON-RPC code, if it is known
	Reason  string // from its ErrorInfo, if it has one
	Message string
	// RetryAfter is how long the server has asked to be left alone, or zero.
	RetryAfter time.Duration
}

func (e *Error) Error() string { return e.Message }

// ErrMalformed marks an answer that is not A2A.
var ErrMalformed = errors.New("the answer is not valid A2A")

func malformed(cause any) error { return fmt.Errorf("%w: %.200v", ErrMalformed, cause) }

// The name of each method in each binding.
type method [3]string

var (
	sendMessage   = method{"SendMessage", "POST /message:send", "message/send"}
	sendStreaming = method{"SendStreamingMessage", "POST /message:stream", "message/stream"}
	getTask       = method{"GetTask", "GET /tasks/{id}", "tasks/get"}
	cancelTask    = method{"CancelTask", "POST /tasks/{id}:cancel", "tasks/cancel"}
	subscribe     = method{"SubscribeToTask", "POST /tasks/{id}:subscribe", "tasks/resubscribe"}
)

// Events is the results of one call. An error is its last.
type Events = iter.Seq2[*wire.Event, error]

// Send sends a message, as a stream or not. Header adds to the caller's own.
func (c *Caller) Send(ctx context.Context, request *wire.SendRequest, header http.Header, stream bool) Events {
	own := *request
	own.Tenant = c.Tenant
	var params any = own
	if c.Binding == JSONRPC03 {
		params = wire03.EncodeSend(request)
	}
	if stream {
		return c.call(ctx, sendStreaming, "", params, header)
	}
	return c.call(ctx, sendMessage, "", params, header)
}

// Subscribe follows a task that has not ended.
func (c *Caller) Subscribe(ctx context.Context, id string) Events { return c.about(ctx, subscribe, id) }

// Get returns a task.
func (c *Caller) Get(ctx context.Context, id string) (*wire.Task, error) {
	return taskOf(c.about(ctx, getTask, id))
}

// Cancel cancels a task.
func (c *Caller) Cancel(ctx context.Context, id string) (*wire.Task, error) {
	return taskOf(c.about(ctx, cancelTask, id))
}

func (c *Caller) about(ctx context.Context, m method, id string) Events {
	return c.call(ctx, m, id, wire.TaskRequest{ID: id, Tenant: c.Tenant}, nil)
}

// First returns the first result of a call.
func First(events Events) (*wire.Event, error) {
	for event, err := range events {
		return event, err
	}
	return nil, malformed("it is empty")
}

func taskOf(events Events) (*wire.Task, error) {
	event, err := First(events)
	if err != nil {
		return nil, err
	}
	if event.Task == nil {
		return nil, malformed("it is not a task")
	}
	return event.Task, nil
}

func (c *Caller) request(ctx context.Context, m method, id string, params any) (*http.Request, error) {
	verb, address, body := http.MethodPost, c.URL, params
	if c.Binding != HTTPJSON {
		body = map[string]any{"jsonrpc": "2.0", "id": 1, "method": m[c.Binding], "params": params}
	} else {
		var path string
		verb, path, _ = strings.Cut(strings.Replace(m[HTTPJSON], "{id}", url.PathEscape(id), 1), " ")
		address = strings.TrimSuffix(strings.TrimRight(address, "/")+"/"+url.PathEscape(c.Tenant), "/") + path
	}
	var data []byte
	if verb == http.MethodPost {
		var err error
		if data, err = codec.Marshal(body); err != nil {
			return nil, err
		}
	}
	req, err := http.NewRequestWithContext(ctx, verb, address, bytes.NewReader(data))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if m == sendStreaming || m == subscribe {
		req.Header.Set("Accept", "text/event-stream")
	}
	if c.Binding != JSONRPC03 {
		req.Header.Set("A2A-Version", "1.0")
	}
	return req, nil
}

func (c *Caller) call(ctx context.Context, m method, id string, params any, header http.Header) Events {
	return func(yield func(*wire.Event, error) bool) {
		req, err := c.request(ctx, m, id, params)
		if err != nil {
			yield(nil, &Error{Status: http.StatusBadRequest, Message: "the request cannot be made: " + err.Error()})
			return
		}
		maps.Copy(req.Header, c.Header)
		maps.Copy(req.Header, header)
		res, err := c.HTTP.Do(req)
		if err != nil {
			yield(nil, err)
			return
		}
		defer res.Body.Close()
		bare := m == getTask || m == cancelTask
		if res.StatusCode != http.StatusOK || !strings.HasPrefix(res.Header.Get("Content-Type"), "text/event-stream") {
			if data, err := io.ReadAll(io.LimitReader(res.Body, maxAnswer)); err != nil {
				yield(nil, err)
			} else {
				yield(c.read(res.StatusCode, data, bare))
			}
			return
		}
		for item, err := range sse.Read(res.Body, &sse.ReadConfig{MaxEventSize: maxAnswer}) {
			var event *wire.Event
			if err == nil && item.Data == "" {
				continue
			} else if err == nil {
				event, err = c.read(res.StatusCode, []byte(item.Data), bare)
			}
			if !yield(event, err) || err != nil {
				return
			}
		}
	}
}
