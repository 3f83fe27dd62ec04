package admp

import (
	"cmp"
	"net/http"
	"strings"

	"waypost/httpapi/internal/rest"
	"waypost/internal/fault"
)

// problem has its name twice: the reference says "error", and its CLI reads "code".
type problem struct {
	Error   string `json:"error"`
	Code    string `json:"code"`
	Message string `json:"message"`
}

// errorNames gives the reference's names for the core's codes. An empty one is the code in capitals.
var errorNames = map[string]string{
	"credential_required":  "API_KEY_REQUIRED",
	"credential_invalid":   "INVALID_API_KEY",
	"signature_malformed":  "INVALID_SIGNATURE_HEADER",
	"signature_algorithm":  "UNSUPPORTED_ALGORITHM",
	"signature_undated":    "DATE_HEADER_REQUIRED",
	"signature_incomplete": "INSUFFICIENT_SIGNED_HEADERS",
	"signature_stale":      "REQUEST_EXPIRED",
	"seal_invalid":         "INVALID_SIGNATURE",
	"approval_pending":     "REGISTRATION_PENDING",
	"sender_rejected":      "REGISTRATION_REJECTED",
	"too_large":            "BODY_TOO_LARGE",
	"org_exists":           "TENANT_EXISTS",
	"org_not_found":        "TENANT_NOT_FOUND",
	"invalid_policy":       "INVALID_REGISTRATION_POLICY",
	"domain_exists":        domainFailed,

	"invalid_timestamp": "", "enrollment_token_used": "", "enrollment_token_scope": "", "seed_mismatch": "", "seed_and_tenant_required": "",
	"invalid_client_id": "", "to_required": "", "invalid_email": "", "subject_required": "", "body_required": "",
}

var kindNames = map[fault.Kind]string{
	fault.Unauthenticated: "SIGNATURE_INVALID",
	fault.Forbidden:       "FORBIDDEN",
	fault.Internal:        "INTERNAL_ERROR",
}

const sendFailed = "SEND_FAILED"

// refuse returns an error that only the reference has, under its name.
func refuse(name, message string) error { return fault.Invalid.New(name, "%s", message) }

func required(field string) error {
	return refuse(strings.ToUpper(field)+"_REQUIRED", field+" is required")
}

func word(op *rest.Op, f *fault.Error) (int, any) {
	status, capitals := int(f.Kind), strings.ToUpper(f.Code)
	name, named := errorNames[f.Code]
	var failure string
	if op != nil {
		failure = op.Failure
	}
	switch {
	case named || f.Code == capitals:
		name = cmp.Or(name, capitals)
	case f.Code == "agent_not_found" && failure == sendFailed:
		name = "RECIPIENT_NOT_FOUND"
	case f.Code == "agent_revoked":
		status, name = http.StatusNotFound, "AGENT_NOT_FOUND"
	case failure != "" && (f.Code == "no_domain" || f.Code == "domain_unverified"):
		name = failure
	case failure != "" && (f.Kind == fault.Invalid || f.Kind == fault.Conflict || f.Kind == fault.Unprocessable):
		status, name = http.StatusBadRequest, failure
	default:
		name = cmp.Or(kindNames[f.Kind], capitals)
	}
	return status, problem{Error: name, Code: name, Message: f.Message}
}
