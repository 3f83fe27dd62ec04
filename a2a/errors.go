package a2a

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/sourcegraph/jsonrpc2"

	"waypost/internal/codec"
	"waypost/internal/fault"
)

// problem is one of the errors that A2A defines (§5.4).
type problem struct {
	code   int64
	reason string
}

var (
	taskNotFound            = problem{-32001, "TASK_NOT_FOUND"}
	taskNotCancelable       = problem{-32002, "TASK_NOT_CANCELABLE"}
	unsupportedOperation    = problem{-32004, "UNSUPPORTED_OPERATION"}
	contentTypeNotSupported = problem{-32005, "CONTENT_TYPE_NOT_SUPPORTED"}
	extensionRequired       = problem{-32008, "EXTENSION_SUPPORT_REQUIRED"}
	versionNotSupported     = problem{-32009, "VERSION_NOT_SUPPORTED"}

	// An agent may refuse a message with these. Any other error of its own only fails its task.
	refusals = []problem{unsupportedOperation, contentTypeNotSupported, extensionRequired, {jsonrpc2.CodeInvalidParams, "INVALID_PARAMS"}}
)

// codeRefused is JSON-RPC's first code for a server's own use. It goes with an
// HTTP status, for refusals on which A2A is silent.
const codeRefused = -32000

func (p problem) new(format string, args ...any) *jsonrpc2.Error {
	return withDetail(p.code, fmt.Sprintf(format, args...), "ErrorInfo", map[string]any{"reason": p.reason, "domain": "a2a-protocol.org"})
}

func invalidParams(field, description string) *jsonrpc2.Error {
	return withDetail(jsonrpc2.CodeInvalidParams, field+" "+description, "BadRequest", map[string]any{
		"fieldViolations": []map[string]string{{"field": field, "description": description}},
	})
}

func ownError(code int64, f *fault.Error) *jsonrpc2.Error {
	return withDetail(code, f.Message, "ErrorInfo", map[string]any{"reason": strings.ToUpper(f.Code), "domain": "waypost"})
}

func withDetail(code int64, message, kind string, detail map[string]any) *jsonrpc2.Error {
	detail["@type"] = "type.googleapis.com/google.rpc." + kind
	e := &jsonrpc2.Error{Code: code, Message: message}
	e.SetError([]any{detail})
	return e
}

// word returns the JSON-RPC error for err, and the HTTP status to send it with.
// Errors of the protocol travel with 200; those about credentials, the address or
// the node's health keep their status, so that plain HTTP clients retry rightly.
func word(err error) (*jsonrpc2.Error, int) {
	if own, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return own, http.StatusOK
	}
	switch f := fault.From(err); {
	case f.Code == "conversation_not_found":
		return taskNotFound.new("there is no such task"), http.StatusOK
	case f.Code == "conversation_finished":
		return unsupportedOperation.new("the task has ended, and takes no more messages"), http.StatusOK
	case f.Code == "cleartext_refused":
		return contentTypeNotSupported.new("%s", f.Message), http.StatusOK
	case f.Kind == fault.Invalid, f.Kind == fault.Unprocessable, f.Kind == fault.Conflict:
		return ownError(jsonrpc2.CodeInvalidParams, f), http.StatusOK
	case f.Kind >= fault.Internal:
		return ownError(jsonrpc2.CodeInternalError, f), int(f.Kind)
	default:
		return ownError(codeRefused, f), int(f.Kind)
	}
}

// StatusError is an error of the HTTP+JSON binding (§11.6).
type StatusError struct {
	Error struct {
		Code    int    `json:"code"`
		Status  string `json:"status"`
		Message string `json:"message"`
		Details []any  `json:"details"`
	} `json:"error"`
}

var statusNames = map[int]string{
	http.StatusUnauthorized: "UNAUTHENTICATED", http.StatusForbidden: "PERMISSION_DENIED", http.StatusNotFound: "NOT_FOUND",
	http.StatusGone: "NOT_FOUND", http.StatusMethodNotAllowed: "UNIMPLEMENTED", http.StatusTooManyRequests: "RESOURCE_EXHAUSTED",
	http.StatusInternalServerError: "INTERNAL", http.StatusServiceUnavailable: "UNAVAILABLE",
}

// Status words any error for the HTTP+JSON binding.
func Status(err error) *StatusError {
	e, status := word(err)
	name := "INVALID_ARGUMENT"
	switch {
	case e.Code == taskNotFound.code:
		status = http.StatusNotFound
	case status == http.StatusOK:
		if status = http.StatusBadRequest; e.Code > jsonrpc2.CodeInvalidRequest && e.Code != contentTypeNotSupported.code {
			name = "FAILED_PRECONDITION"
		}
	}
	worded := new(StatusError)
	worded.Error.Code, worded.Error.Status, worded.Error.Message = status, cmp.Or(statusNames[status], name), e.Message
	if e.Data != nil {
		_ = codec.Unmarshal(*e.Data, &worded.Error.Details) // withDetail wrote it
	}
	return worded
}
