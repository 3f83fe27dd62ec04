package a2a

import (
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/sourcegraph/jsonrpc2"

	"waypost/internal/fault"
)

// problem is one of the errors that A2A defines.
type problem struct {
	code   int64
	reason string
}

var (
	taskNotFound         = problem{-32001, "TASK_NOT_FOUND"}
	unsupportedOperation = problem{-32004, "UNSUPPORTED_OPERATION"}
	versionNotSupported  = problem{-32009, "VERSION_NOT_SUPPORTED"}
)

// codeRefused is JSON-RPC's first code for a server's own use. It goes with an
// HTTP status, for refusals on which A2A is silent.
const codeRefused = -32000

func (p problem) new(format string, args ...any) *jsonrpc2.Error {
	return withInfo(p.code, p.reason, "a2a-protocol.org", fmt.Sprintf(format, args...))
}

func withInfo(code int64, reason, domain, message string) *jsonrpc2.Error {
	e := &jsonrpc2.Error{Code: code, Message: message}
	e.SetError([]map[string]string{{"@type": "type.googleapis.com/google.rpc.ErrorInfo", "reason": reason, "domain": domain}})
	return e
}

func invalidParams(field, description string) *jsonrpc2.Error {
	e := &jsonrpc2.Error{Code: jsonrpc2.CodeInvalidParams, Message: field + " " + description}
	e.SetError([]map[string]any{{
		"@type":           "type.googleapis.com/google.rpc.BadRequest",
		"fieldViolations": []map[string]string{{"field": field, "description": description}},
	}})
	return e
}

// word returns the JSON-RPC error for err, and the HTTP status to send it with.
// Errors of the protocol travel with 200; those about credentials, the address or
// the node's health keep their status, so that plain HTTP clients retry rightly.
func word(err error) (*jsonrpc2.Error, int) {
	if own, ok := errors.AsType[*jsonrpc2.Error](err); ok {
		return own, http.StatusOK
	}
	f := fault.From(err)
	code, status := int64(codeRefused), int(f.Kind)
	switch {
	case f.Code == "conversation_not_found":
		return taskNotFound.new("there is no such task"), http.StatusOK
	case f.Code == "conversation_finished":
		return unsupportedOperation.new("the task has ended, and takes no more messages"), http.StatusOK
	case f.Kind == fault.Invalid, f.Kind == fault.Unprocessable, f.Kind == fault.Conflict:
		code, status = jsonrpc2.CodeInvalidParams, http.StatusOK
	case f.Kind >= fault.Internal:
		code = jsonrpc2.CodeInternalError
	}
	return withInfo(code, reasonOf(f), "waypost", f.Message), status
}

func reasonOf(f *fault.Error) string { return strings.ToUpper(f.Code) }
