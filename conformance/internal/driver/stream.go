package driver

import (
	"encoding/json"
	"io"
	"iter"
	"net/http"
	"strings"

	"github.com/tmaxmax/go-sse"
)

// Stream is an open stream of A2A events. The HTTP client's time limit bounds the whole of it.
type Stream struct {
	client *Client
	method string // of JSON-RPC, whose responses wrap the events
	next   func() (sse.Event, error, bool)
}

// Stream calls a JSON-RPC method that streams.
func (c *Client) Stream(method string, params any) *Stream {
	s := c.StreamAt("/", envelope(method, params))
	s.method = method
	return s
}

// StreamAt posts to a path of the HTTP+JSON binding that streams.
func (c *Client) StreamAt(path string, body any) *Stream {
	t := c.admin.t
	response, err := c.With("Accept", "text/event-stream").request(http.MethodPost, path, body).Open(t.Context(), c.admin.client) //nolint:bodyclose // the clean-up closes it
	t.Must(err)
	next, stop := iter.Pull2(sse.Read(response.Body, nil))
	t.Cleanup(func() {
		response.Body.Close()
		stop()
	})
	if !strings.HasPrefix(response.Header.Get("Content-Type"), "text/event-stream") {
		start, _ := io.ReadAll(io.LimitReader(response.Body, 300)) // it only explains the failure
		t.Failf("the answer is %d %s, want a stream", response.StatusCode, start)
	}
	return &Stream{client: c, next: next}
}

// Next waits for the next event, and returns nil if the node ends the stream instead.
func (s *Stream) Next() (event json.RawMessage) {
	sent, err, more := s.next()
	if err != nil {
		s.client.admin.t.Failf("waiting for the stream's next event or its end: %v", err)
	}
	switch {
	case !more:
	case s.method == "":
		event = json.RawMessage(sent.Data)
	default:
		s.client.unwrap(s.method, []byte(sent.Data), &event)
	}
	return event
}
