package a2a

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"

	"github.com/sourcegraph/jsonrpc2"

	"waypost/internal/codec"
	"waypost/internal/fault"
)

// Response is a JSON-RPC response. The library's own cannot carry a null,
// negative or fractional id, so ids stay raw from request to response.
type Response struct {
	Version string          `json:"jsonrpc"`
	ID      json.RawMessage `json:"id"`
	Result  any             `json:"result,omitzero"`
	Error   *jsonrpc2.Error `json:"error,omitzero"`
}

// Answer is what to send back for a JSON-RPC body.
type Answer struct {
	Status int
	Body   any   // nil if nothing is owed
	Cause  error // the fault behind a status other than 200
}

var null = json.RawMessage("null")

// Refuse words a fault that arose before any method could be called.
func Refuse(f *fault.Error) *Response {
	code := int64(codeRefused)
	if f.Kind == fault.Invalid || f.Kind == fault.TooLarge {
		code = jsonrpc2.CodeInvalidRequest
	}
	return &Response{Version: "2.0", ID: null, Error: withInfo(code, reasonOf(f), "waypost", f.Message)}
}

// ServeRPC answers a JSON-RPC request.
func (b *Bridge) ServeRPC(ctx context.Context, call *Call, body []byte) Answer {
	request, id, err := readRequest(body)
	var result any
	if err == nil {
		result, err = b.dispatch(ctx, call, request)
	}
	answer, response := Answer{Status: http.StatusOK}, &Response{Version: "2.0", ID: id, Result: result}
	if err != nil {
		response.Result = nil
		if response.Error, answer.Status = word(err); answer.Status != http.StatusOK {
			answer.Cause = err
		}
	}
	if request != nil && request.Notif && answer.Cause == nil {
		return Answer{Status: http.StatusNoContent}
	}
	answer.Body = response
	return answer
}

// readRequest checks the envelope, which the library's decoder does not, and keeps params as they were sent.
func readRequest(body []byte) (request *jsonrpc2.Request, id json.RawMessage, err error) {
	var envelope struct {
		Version json.RawMessage `json:"jsonrpc"`
		ID      json.RawMessage `json:"id"`
		Method  json.RawMessage `json:"method"`
		Params  json.RawMessage `json:"params"`
	}
	id = null
	invalid := func(why string) (*jsonrpc2.Request, json.RawMessage, error) {
		return nil, id, &jsonrpc2.Error{Code: jsonrpc2.CodeInvalidRequest, Message: why}
	}
	if err := codec.Unmarshal(body, &envelope); err != nil && !codec.Valid(body) {
		return nil, id, &jsonrpc2.Error{Code: jsonrpc2.CodeParseError, Message: fault.From(err).Message}
	} else if codec.Kind(body) != '{' {
		return invalid("a request must be an object")
	}
	if strings.IndexByte("{[tf", codec.Kind(envelope.ID)) >= 0 {
		return invalid("id must be a string, a number or null")
	}
	if envelope.ID != nil {
		id = envelope.ID
	}
	var version string
	request = &jsonrpc2.Request{Notif: envelope.ID == nil}
	if codec.Unmarshal(envelope.Version, &version) != nil || version != "2.0" {
		return invalid(`jsonrpc must be "2.0"`)
	}
	if codec.Unmarshal(envelope.Method, &request.Method) != nil || request.Method == "" {
		return invalid("method must be a string that is not empty")
	}
	if kind := codec.Kind(envelope.Params); kind == '{' || kind == '[' {
		request.Params = &envelope.Params
	} else if kind != 0 {
		return invalid("params must be an object")
	}
	return request, id, nil
}

func (b *Bridge) dispatch(ctx context.Context, call *Call, request *jsonrpc2.Request) (any, error) {
	if version := strings.TrimSpace(call.Version); version != "1" && version != "1.0" && !strings.HasPrefix(version, "1.0.") {
		return nil, versionNotSupported.new("this node speaks A2A 1.0; send the header A2A-Version: 1.0")
	}
	switch request.Method {
	case "SendMessage":
		return invoke(ctx, call, request, b.sendMessage)
	case "GetTask":
		return invoke(ctx, call, request, b.getTask)
	}
	return nil, &jsonrpc2.Error{Code: jsonrpc2.CodeMethodNotFound, Message: fmt.Sprintf("there is no method %.60q", request.Method)}
}

func invoke[P, R any](ctx context.Context, call *Call, request *jsonrpc2.Request, method func(context.Context, *Call, *P) (R, error)) (any, error) {
	params := new(P)
	if request.Params != nil {
		if err := codec.UnmarshalLoose(*request.Params, params); err != nil {
			return nil, err
		}
	}
	return method(ctx, call, params)
}
