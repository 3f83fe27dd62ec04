package testbed

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/tmaxmax/go-sse"

	"waypost/conformance/internal/protocol"
)

// ErrMisspoken marks an answer that breaks the rules of A2A, as a lost connection does not.
var ErrMisspoken = errors.New("the answer is not A2A")

var callerClient = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 128}}

// Caller calls an agent over A2A 1.0. Unlike the suite's client it returns its errors, for tests that expect some.
type Caller struct {
	URL, APIKey    string
	IdempotencyKey string
	Timeout        string               // for X-A2A-Timeout
	Progress       func(*protocol.Task) // if set, it is shown the task after each event
}

// Caller returns a caller that is an agent of the node.
func (n *Node) Caller(from, to Agent) Caller {
	return Caller{URL: n.URL + "/a2a/" + to.Handle, APIKey: from.APIKey}
}

// Refusal is a JSON-RPC error.
type Refusal struct {
	Code    int
	Message string
}

func (r *Refusal) Error() string { return fmt.Sprintf("%d %s", r.Code, r.Message) }

// Call calls a method whose answer is a task or a stream of its events. It returns the task
// as the answer leaves it, also beside an error: nil if the answer named none.
func (c Caller) Call(ctx context.Context, method string, params protocol.Object) (*protocol.Task, error) {
	body := protocol.Encode(protocol.Object{"jsonrpc": "2.0", "id": 1, "method": method, "params": params})
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, c.URL, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	for name, value := range map[string]string{
		"Content-Type": "application/json", "A2A-Version": "1.0", "X-Api-Key": c.APIKey, "Idempotency-Key": c.IdempotencyKey, "X-A2A-Timeout": c.Timeout,
	} {
		if value != "" {
			req.Header.Set(name, value)
		}
	}
	res, err := callerClient.Do(req)
	if err != nil {
		return nil, err
	}
	defer res.Body.Close()
	if !strings.HasPrefix(res.Header.Get("Content-Type"), "text/event-stream") {
		if body, err = io.ReadAll(res.Body); err != nil {
			return nil, err
		}
		return c.take(nil, body)
	}
	var task *protocol.Task
	for event, err := range sse.Read(res.Body, &sse.ReadConfig{MaxEventSize: 8 << 20}) {
		if err == nil && event.Data != "" {
			task, err = c.take(task, []byte(event.Data))
		}
		if err != nil {
			return task, err
		}
	}
	if task == nil {
		return nil, io.ErrUnexpectedEOF
	}
	return task, nil
}

// take applies one JSON-RPC response to a task.
func (c Caller) take(task *protocol.Task, response []byte) (*protocol.Task, error) {
	var answer struct {
		Error  *Refusal
		Result struct {
			protocol.Event
			*bareTask // from the methods that wrap it in no event
		}
	}
	answer.Result.bareTask = new(bareTask)
	if err := json.Unmarshal(response, &answer); err != nil {
		return task, fmt.Errorf("%w: %.200s", ErrMisspoken, response)
	}
	if answer.Error != nil {
		return task, answer.Error
	}
	event := answer.Result.Event
	if answer.Result.ID != "" {
		event.Task = (*protocol.Task)(answer.Result.bareTask)
	}
	task, err := apply(task, event)
	if err == nil && c.Progress != nil {
		c.Progress(task)
	}
	return task, err
}

type bareTask protocol.Task

// apply changes a task as an event says.
func apply(task *protocol.Task, event protocol.Event) (*protocol.Task, error) {
	switch {
	case event.Task != nil:
		return event.Task, nil
	case task == nil:
		return nil, fmt.Errorf("%w: it does not begin with a task", ErrMisspoken)
	case event.Status != nil:
		metadata := protocol.Object{}
		maps.Copy(metadata, task.Metadata)
		maps.Copy(metadata, event.Status.Metadata)
		task.Status, task.Metadata = event.Status.Status, metadata
	case event.Artifact != nil:
		piece := event.Artifact.Artifact
		switch i := slices.IndexFunc(task.Artifacts, func(a protocol.Artifact) bool { return a.ID == piece.ID }); {
		case i < 0 && event.Artifact.Append:
			return task, fmt.Errorf("%w: it appends %q to an artifact that it has not begun", ErrMisspoken, piece.Parts.Text())
		case i < 0:
			task.Artifacts = append(task.Artifacts, piece)
		case event.Artifact.Append:
			task.Artifacts[i].Parts = append(task.Artifacts[i].Parts, piece.Parts...)
		default:
			task.Artifacts[i] = piece
		}
	}
	return task, nil
}
