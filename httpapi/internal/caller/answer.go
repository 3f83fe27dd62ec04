package caller

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net/http"
	"slices"

	"waypost/a2a/wire"
	"waypost/a2a/wire/wire03"
	"waypost/internal/codec"
)

// The codes of errors that callers act on.
const (
	CodeTaskNotFound = -32001
	CodeUnsupported  = -32004
	CodeContentType  = -32005
	CodeNoMethod     = -32601
	CodeInternal     = -32603
)

// HTTP+JSON gives reasons where JSON-RPC gives codes.
var codes = map[string]int64{
	"TASK_NOT_FOUND": CodeTaskNotFound, "TASK_NOT_CANCELABLE": -32002, "UNSUPPORTED_OPERATION": CodeUnsupported,
	"CONTENT_TYPE_NOT_SUPPORTED": CodeContentType, "EXTENSION_SUPPORT_REQUIRED": -32008, "INVALID_PARAMS": -32602,
}

// read reads one answer or event. Bare says that 1.0 gives a task without wrapping it.
func (c *Caller) read(status int, data []byte, bare bool) (*wire.Event, error) {
	var envelope struct {
		Result json.RawMessage `json:"result"`
		Error  json.RawMessage `json:"error"`
	}
	err := codec.CheckDepth(data, 2*codec.MaxDepth)
	if err == nil {
		err = codec.Unmarshal(codec.TrimBOM(data), &envelope)
	}
	if status != http.StatusOK || codec.Kind(envelope.Error) != 0 {
		return nil, c.refusal(status, envelope.Error)
	}
	if c.Binding == HTTPJSON {
		envelope.Result = data
	}
	event := new(wire.Event)
	switch {
	case err != nil:
	case codec.Kind(envelope.Result) != '{':
		return nil, malformed("it has no result")
	case c.Binding == JSONRPC03:
		event, err = wire03.DecodeEvent(envelope.Result)
	case bare:
		err = codec.UnmarshalLoose(envelope.Result, &event.Task)
	default:
		err = codec.UnmarshalLoose(envelope.Result, event)
	}
	if err != nil {
		return nil, malformed(err)
	}
	if problem := check(event); problem != "" {
		return nil, malformed(problem)
	}
	return event, nil
}

func (c *Caller) refusal(status int, raw json.RawMessage) *Error {
	var body struct {
		Code    int64           `json:"code"`
		Message string          `json:"message"`
		Data    json.RawMessage `json:"data"`
		Details json.RawMessage `json:"details"`
	}
	var details []struct {
		Reason string `json:"reason"`
	}
	// The status speaks for an error of another shape.
	_ = codec.Unmarshal(raw, &body)
	_ = codec.Unmarshal(append(body.Data, body.Details...), &details)
	e := &Error{Status: status, Code: body.Code, Message: cmp.Or(body.Message, fmt.Sprintf("it answered %d %s", status, http.StatusText(status)))}
	for _, detail := range details {
		e.Reason = cmp.Or(e.Reason, detail.Reason)
	}
	if c.Binding == HTTPJSON {
		e.Code = codes[e.Reason]
	}
	return e
}

// check says what is wrong with an event, or returns "".
func check(e *wire.Event) string {
	var status *wire.Status
	var artifacts []wire.Artifact
	var contents [][]wire.Part
	switch {
	case e.Task != nil && e.Task.ID == "", e.StatusUpdate != nil && e.StatusUpdate.TaskID == "":
		return "its task has no id"
	case e.Task != nil:
		status, artifacts = &e.Task.Status, e.Task.Artifacts
	case e.StatusUpdate != nil:
		status = &e.StatusUpdate.Status
	case e.ArtifactUpdate != nil:
		artifacts = []wire.Artifact{e.ArtifactUpdate.Artifact}
	case e.Message != nil:
		contents = append(contents, e.Message.Parts)
	default:
		return "it is neither a task, a message nor an update"
	}
	if status != nil && !status.State.Valid() {
		return fmt.Sprintf("%.40q is not a state", status.State)
	}
	if status != nil && status.Message != nil && len(status.Message.Parts) > 0 {
		contents = append(contents, status.Message.Parts)
	}
	if slices.ContainsFunc(artifacts, func(a wire.Artifact) bool { return a.ArtifactID == "" }) {
		return "an artifact has no id"
	}
	for _, artifact := range artifacts {
		if len(artifact.Parts) > 0 { // some agents close an artifact with an empty piece
			contents = append(contents, artifact.Parts)
		}
	}
	for _, parts := range contents {
		if field, problem := wire.CheckParts(parts); problem != "" {
			return field + " " + problem
		}
	}
	return ""
}
