package caller

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"waypost/a2a/wire"
)

// network serves every address from one handler, without a socket.
type network http.HandlerFunc

func (n network) RoundTrip(req *http.Request) (*http.Response, error) {
	recorder := httptest.NewRecorder()
	n(recorder, req)
	res := recorder.Result()
	res.Request = req
	return res, nil
}

func (n network) caller(binding Binding) *Caller {
	return &Caller{HTTP: &http.Client{Transport: n}, URL: "https://agent.test/a2a", Binding: binding, Header: http.Header{"X-Key": {"secret"}}}
}

const ended = `{"id":"t","status":{"state":"completed"}}`

var ping = &wire.SendRequest{Message: &wire.Message{MessageID: "m", Role: wire.RoleUser, Parts: []wire.Part{wire.TextPart("ping")}}}

func TestOnlyA307Or308WithinTheOriginIsFollowed(t *testing.T) {
	for to, within := range map[string]bool{
		"/moved": true, "https://AGENT.test:443/moved": true,
		"http://agent.test/moved": false, "https://agent.test:8443/moved": false, "https://sub.agent.test/moved": false,
		"//other.test/moved": false, "https://agent.test@other.test/moved": false,
	} {
		for _, status := range []int{301, 302, 303, 307, 308} {
			var arrived string
			c := network(func(w http.ResponseWriter, r *http.Request) {
				switch r.URL.Path {
				case "/a2a": // a harmless hop must not excuse the next
					http.Redirect(w, r, "/a2a/", http.StatusTemporaryRedirect)
				case "/a2a/":
					http.Redirect(w, r, to, status)
				default:
					arrived = r.Method + r.Header.Get("X-Key") + r.Header.Get("X-From")
					if body, _ := io.ReadAll(r.Body); strings.Contains(string(body), "ping") {
						fmt.Fprint(w, ended)
					}
				}
			}).caller(JSONRPC)
			_, err := First(c.Send(t.Context(), ping, http.Header{"X-From": {"alice"}}, false))
			if within && status >= 307 {
				if err != nil || arrived != "POSTsecretalice" {
					t.Errorf("a %d to %s brought %q, %v", status, to, arrived, err)
				}
			} else if refusal, ok := errors.AsType[*Error](err); arrived != "" || !ok || refusal.Status != status || !strings.Contains(refusal.Message, "/moved") {
				t.Errorf("a %d to %s brought %q, %v", status, to, arrived, err)
			}
		}
	}
}

func TestALoopOfRedirectsEnds(t *testing.T) {
	calls := 0
	c := network(func(w http.ResponseWriter, r *http.Request) {
		calls++
		http.Redirect(w, r, "/a2a", http.StatusPermanentRedirect)
	}).caller(JSONRPC)
	if _, err := c.Get(t.Context(), "t"); err == nil || calls != 1+maxRedirects {
		t.Errorf("%d calls gave %v", calls, err)
	}
}

func TestEachBindingsRequests(t *testing.T) {
	for binding, want := range map[Binding][]string{
		JSONRPC:   {`POST /a2a 1.0 .*"SendStreamingMessage"`, `POST /a2a 1.0 .*"tenant":"acme"`, `POST /a2a 1.0 .*"CancelTask"`},
		JSONRPC03: {`POST /a2a  .*"role":"user"`, `POST /a2a  .*"tasks/get"`, `POST /a2a  .*"tasks/cancel"`},
		HTTPJSON:  {`POST /a2a/acme/message:stream 1.0 .*"ROLE_USER"`, `GET /a2a/acme/tasks/a%2Fb 1.0 $`, `POST /a2a/acme/tasks/a%2Fb:cancel 1.0`},
	} {
		c := network(func(w http.ResponseWriter, r *http.Request) {
			var body []byte
			if r.Body != nil {
				body, _ = io.ReadAll(r.Body)
			}
			got := fmt.Sprintf("%s %s %s %s", r.Method, r.URL.RequestURI(), r.Header.Get("A2A-Version"), body)
			if !regexp.MustCompile(want[0]).MatchString(got) || r.Header.Get("X-Key") != "secret" {
				t.Errorf("got %s, want %s", got, want[0])
			}
			want = want[1:]
			fmt.Fprint(w, ended)
		}).caller(binding)
		c.Tenant = "acme"
		_, sendErr := First(c.Send(t.Context(), ping, nil, true))
		_, getErr := c.Get(t.Context(), "a/b")
		_, cancelErr := c.Cancel(t.Context(), "a/b")
		if err := errors.Join(sendErr, getErr, cancelErr); err != nil || len(want) > 0 {
			t.Errorf("%v, and %q were not sent", err, want)
		}
	}
}

func TestAStreamIsHungUpWhenItsConsumerLeavesOrItsContextEnds(t *testing.T) {
	hungUp := make(chan struct{}, 1)
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		fmt.Fprint(w, "data: {\"task\":{}}\n\n")
		_ = http.NewResponseController(w).Flush()
		<-r.Context().Done()
		hungUp <- struct{}{}
	}))
	defer server.Close()
	c := &Caller{HTTP: server.Client(), URL: server.URL}
	if _, err := First(c.Subscribe(t.Context(), "t")); err != nil {
		t.Fatal(err)
	}
	<-hungUp

	ctx, cancel := context.WithCancelCause(t.Context())
	defer cancel(nil)
	var last error
	for _, last = range c.Subscribe(ctx, "t") {
		cancel(io.ErrNoProgress)
	}
	if <-hungUp; !errors.Is(last, io.ErrNoProgress) {
		t.Errorf("the stream ended with %v", last)
	}
}
