package rest

import (
	"net/http"
	"time"

	"waypost/internal/codec"
)

// A reader that takes nothing for this long is dropped. It can resume from its last event.
const streamWriteTime = 30 * time.Second

// Stream is a response of server-sent events.
type Stream struct {
	writer  http.ResponseWriter
	pending []byte
}

// Stream begins the answer. From here on, errors can only end it.
func (c *Call) Stream() (*Stream, error) {
	header := c.Writer.Header()
	header.Set("Content-Type", "text/event-stream")
	header.Set("Cache-Control", "no-cache")
	header.Set("X-Accel-Buffering", "no")
	c.answered = http.StatusOK
	c.Writer.WriteHeader(http.StatusOK)
	return &Stream{writer: c.Writer}, http.NewResponseController(c.Writer).Flush()
}

// Add queues an event with JSON data. Name and id may be empty, and must be the node's own words.
func (s *Stream) Add(name, id string, data any) {
	if id != "" {
		s.pending = append(s.pending, "id: "+id+"\n"...)
	}
	if name != "" {
		s.pending = append(s.pending, "event: "+name+"\n"...)
	}
	s.pending = append(append(append(s.pending, "data: "...), codec.Must(data)...), "\n\n"...)
}

// Flush sends what has been queued, or else a comment that keeps the connection open.
func (s *Stream) Flush() error {
	if s.pending == nil {
		s.pending = []byte(":\n\n")
	}
	control := http.NewResponseController(s.writer)
	_ = control.SetWriteDeadline(time.Now().Add(streamWriteTime))
	defer func() { _ = control.SetWriteDeadline(time.Time{}) }()
	_, err := s.writer.Write(s.pending)
	if s.pending = nil; err != nil {
		return err
	}
	return control.Flush()
}
