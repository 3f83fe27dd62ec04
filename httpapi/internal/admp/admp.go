// Package admp serves the Agent Dispatch Messaging Protocol under /api.
package admp

import (
	"cmp"
	"net/http"
	"strings"

	"waypost/federation"
	"waypost/httpapi/internal/rest"
	"waypost/internal/fault"
)

type routes struct{ *rest.Core }

// Mount adds the routes.
func Mount(router *rest.Router, core *rest.Core) {
	f, r := router.Mount(rest.Family{Name: "admp", Prefix: "/api/", Word: word}), routes{core}
	r.mountAgents(f)
	r.mountSending(f)
	r.mountInbox(f)
}

type agentPath struct {
	Agent federation.Address `path:"agentId"`
}

type messagePath struct {
	agentPath
	Message string `path:"messageId"`
}

// problem has its name twice: the reference says "error", and its CLI reads "code".
type problem struct {
	Error   string `json:"error"`
	Code    string `json:"code"`
	Message string `json:"message"`
}

var errorNames = map[string]string{
	"credential_required":  "API_KEY_REQUIRED",
	"credential_invalid":   "INVALID_API_KEY",
	"signature_malformed":  "INVALID_SIGNATURE_HEADER",
	"signature_algorithm":  "UNSUPPORTED_ALGORITHM",
	"signature_undated":    "DATE_HEADER_REQUIRED",
	"signature_incomplete": "INSUFFICIENT_SIGNED_HEADERS",
	"signature_stale":      "REQUEST_EXPIRED",
	"seal_invalid":         "INVALID_SIGNATURE",
	"invalid_timestamp":    "INVALID_TIMESTAMP",
	"approval_pending":     "REGISTRATION_PENDING",
	"sender_rejected":      "REGISTRATION_REJECTED",
	"too_large":            "BODY_TOO_LARGE",
}

var kindNames = map[fault.Kind]string{
	fault.Unauthenticated: "SIGNATURE_INVALID",
	fault.Forbidden:       "FORBIDDEN",
	fault.Internal:        "INTERNAL_ERROR",
}

const sendFailed = "SEND_FAILED"

func word(op *rest.Op, f *fault.Error) (int, any) {
	status, name := int(f.Kind), errorNames[f.Code]
	var failure string
	if op != nil {
		failure = op.Failure
	}
	switch {
	case name != "":
	case f.Code == "agent_not_found" && failure == sendFailed:
		name = "RECIPIENT_NOT_FOUND"
	case failure != "" && (f.Kind == fault.Invalid || f.Kind == fault.Conflict || f.Kind == fault.Unprocessable):
		status, name = http.StatusBadRequest, failure
	default:
		name = cmp.Or(kindNames[f.Kind], strings.ToUpper(f.Code))
	}
	return status, problem{Error: name, Code: name, Message: f.Message}
}
