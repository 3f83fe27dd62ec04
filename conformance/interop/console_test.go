package interop_test

import (
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"testing"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

var screenshots = flag.String("screenshots", "", "save a picture of each page of the console in this folder, wide and narrow, light and dark")

func TestTheConsoleInABrowser(t *testing.T) {
	t.Parallel()
	tests, chromium, port := inJS.command(t, "--test-reporter=spec", "console/console.test.js"), testenv.Program(t, "chromium"), testenv.FreePort(t)
	alpha, gamma := testbed.Start(t, testbed.Options{Name: "alpha"}), testbed.Start(t, testbed.Options{Name: "gamma", Linked: true})
	beta := testbed.Start(t, testbed.Options{Name: "beta", Flags: []string{
		"--oidc-issuer", fmt.Sprint("http://127.0.0.1:", port), "--oidc-client-id", "waypost", "--oidc-client-secret", "secret",
	}})
	agents := map[string]testbed.Agent{"alice": alpha.AddAgent("alice"), "bob": beta.AddAgent("bob"), "carol": gamma.AddAgent("carol")}
	beta.Connect(agents["bob"], "--echo")
	network := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		gamma.Link.Set(testbed.Condition{Cut: r.URL.Path == "/cut"})
	}))
	defer network.Close()
	runToEnd(t, tests, variable("WORLD", map[string]any{
		"alpha": alpha, "beta": beta, "gamma": gamma, "agents": agents, "printed": beta.Output(),
		"network": network.URL, "providerPort": port, "chromium": chromium, "screenshots": *screenshots,
	}))
}
