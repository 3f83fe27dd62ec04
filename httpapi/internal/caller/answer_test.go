package caller

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"waypost/a2a/wire"
)

const bom = "\xef\xbb\xbf"

func response(status int, media string, body io.Reader) http.Response {
	return http.Response{StatusCode: status, Header: http.Header{"Content-Type": {media}}, Body: io.NopCloser(body)}
}

// results returns a line for each event in a response, and the error that ended it.
func results(r reader, res http.Response) (lines []string, failure error) {
	if r.limit == 0 {
		r.limit = maxAnswer
	}
	r.answer(&res, func(event *wire.Event, err error) bool {
		if failure != nil {
			panic("something came after an error")
		}
		if failure = err; err == nil {
			lines = append(lines, brief(event))
		}
		return true
	})
	return lines, failure
}

func TestRefusalsOfEveryShape(t *testing.T) {
	for _, c := range []struct {
		binding Binding
		status  int
		body    string
		want    Error
	}{
		{JSONRPC, 200, `{"jsonrpc":"2.0","error":{"code":-32001,"message":"gone"}}`, Error{Code: -32001, Message: "gone"}},
		{JSONRPC, 200, `{"error":{"code":"-32004","message":"no"},"result":7}`, Error{Code: -32004, Message: "no"}},
		{JSONRPC, 200, `{"error":{"code":-32602.0,"data":"why"}}`, Error{Code: -32602, Message: "it answered with an error"}},
		{JSONRPC, 200, `{"error":"broken"}`, Error{Code: CodeInternal, Message: "broken"}},
		{JSONRPC, 200, `{"error":{"data":[{"reason":"TASK_NOT_FOUND"}],"message":"m"}}`, Error{Code: -32001, Reason: "TASK_NOT_FOUND", Message: "m"}},
		{JSONRPC, 500, bom + `{"error":{"code":-32603,"message":"m"}}`, Error{Code: -32603, Message: "m"}},
		{JSONRPC, 502, `<html>`, Error{Message: "it answered 502 Bad Gateway"}},
		{JSONRPC, 401, `{"detail":"expired"}`, Error{Message: "it answered 401 Unauthorized"}},
		{HTTPJSON, 404, `{"error":{"code":404,"message":"m","details":[{},{"reason":"TASK_NOT_FOUND"}]}}`, Error{Code: -32001, Reason: "TASK_NOT_FOUND", Message: "m"}},
		{HTTPJSON, 404, `{"error":{"code":404,"message":"m","data":null,"details":[{"reason":"TASK_NOT_FOUND"}]}}`, Error{Code: -32001, Reason: "TASK_NOT_FOUND", Message: "m"}},
		{HTTPJSON, 404, `{"error":{"code":404,"message":"no route"}}`, Error{Message: "no route"}},
	} {
		res := response(c.status, "application/json", strings.NewReader(c.body))
		res.Header.Set("Retry-After", "7")
		c.want.Status, c.want.RetryAfter = c.status, 7*time.Second
		lines, err := results(reader{binding: c.binding}, res)
		if got, ok := errors.AsType[*Error](err); !ok || *got != c.want || lines != nil {
			t.Errorf("%s gave %q and %#v", c.body, lines, err)
		}
	}
}

func TestABodyIsReadAsWhatItIsWhateverItsLabel(t *testing.T) {
	const event = `{"parts":[{"text":"hi"}]}`
	for _, body := range []string{
		event, "\r\n" + event + "\n\n", strings.Repeat(" ", 20) + event, "data: " + event + "\n\n", "event: message\ndata: " + event + "\n\n",
		": ping\n\ndata: " + event + "\n\n", "id: 1\ndata: " + event + "\n\n", "retry: 5\n\ndata: " + event + "\n\n", "\r\n\r\ndata: " + event + "\n\n",
	} {
		for _, media := range []string{"application/json", "Text/Event-Stream; charset=utf-8", ""} {
			for _, mark := range []string{"", bom} {
				if lines, err := results(reader{}, response(200, media, strings.NewReader(mark+body))); err != nil || fmt.Sprint(lines) != "[message agent(hi)]" {
					t.Errorf("%q as %q gave %q, %v", mark+body, media, lines, err)
				}
			}
		}
	}
}

func TestTheLimitIsOnEachEventAndIsNamed(t *testing.T) {
	const limit = 1 << 20
	event := func(size int) string { return `{"parts":[{"text":"` + strings.Repeat("a", size) + `"}]}` }
	for name, body := range map[string]string{
		"an answer":  event(limit),
		"one line":   "data: " + event(limit) + "\n\n",
		"many lines": strings.Repeat("data: "+strings.Repeat(" ", 1000)+"\n", 2000) + "data: " + event(1) + "\n\n",
	} {
		lines, err := results(reader{limit: limit}, response(200, "", strings.NewReader(body)))
		if lines != nil || !errors.Is(err, ErrMalformed) || !strings.Contains(err.Error(), "1 MiB") {
			t.Errorf("%s gave %d events, %v", name, len(lines), err)
		}
	}
	if lines, err := results(reader{limit: limit}, response(200, "", strings.NewReader(strings.Repeat("data: "+event(limit/2)+"\n\n", 3)))); len(lines) != 3 || err != nil {
		t.Errorf("three events within the limit gave %d, %v", len(lines), err)
	}
}
