package testbed

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
)

func TestACallerAppliesAStreamAsA2ASays(t *testing.T) {
	const task = `{"task":{"id":"t","artifacts":[{"artifactId":"a","parts":[{"text":"0"}]}]}}`
	piece := func(id, text string, appended bool) string {
		return fmt.Sprintf(`{"artifactUpdate":{"append":%t,"artifact":{"artifactId":%q,"parts":[{"text":%q}]}}}`, appended, id, text)
	}
	for name, c := range map[string]struct{ events, want []string }{
		"appended":            {[]string{task, piece("a", "1", true), piece("a", "1", true)}, []string{"011"}},
		"replaced":            {[]string{task, piece("a", "1", false)}, []string{"1"}},
		"another artifact":    {[]string{task, piece("b", "1", false)}, []string{"0", "1"}},
		"a later snapshot":    {[]string{task, piece("a", "1", true), task}, []string{"0"}},
		"appended to nothing": {events: []string{task, piece("b", "1", true)}},
		"no task":             {events: []string{piece("a", "1", false)}},
	} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Content-Type", "text/event-stream")
			for _, event := range c.events {
				fmt.Fprintf(w, "data: {\"result\":%s}\n\n", event)
			}
		}))
		got, err := Caller{URL: server.URL}.Call(t.Context(), "SubscribeToTask", nil)
		server.Close()
		if c.want == nil && errors.Is(err, ErrMisspoken) {
			continue
		}
		if err != nil || !slices.Equal(got.Results(), c.want) {
			t.Errorf("%s: got %+v, %v; want %q", name, got, err, c.want)
		}
	}
}
