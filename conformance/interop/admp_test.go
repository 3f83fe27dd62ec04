package interop_test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

func TestANodeClientRunsADMPsQuickStart(t *testing.T) {
	t.Parallel()
	client, n := inJS.command(t, "admp/quickstart.test.js"), startTwoNodes(t)
	nodes := variable("NODES", []*testbed.Node{n.alpha, n.beta})
	runToEnd(t, client, nodes)
}

func TestAnIndependentVerifierAcceptsAnAgentsMail(t *testing.T) {
	t.Parallel()
	verifier := inPython.command(t, "-m", "pytest", "mail_tests")
	zone, port := testenv.DNS(t), fmt.Sprint(testenv.FreePort(t))
	node := testbed.Start(t, testbed.Options{Flags: []string{"--smtp-url", "smtp://127.0.0.1:" + port, "--dns-server", zone.Address}})
	bob, outbox := node.AddAgent("bob"), node.URL+"/api/agents/bob/outbox"
	var domain struct {
		Records []struct{ Name, Value string } `json:"dns_records"`
	}
	post := func(path string) {
		req, _ := http.NewRequest(http.MethodPost, outbox+path, strings.NewReader(`{"domain": "mail.example.com"}`))
		req.Header.Set("X-Api-Key", bob.APIKey)
		res, err := http.DefaultClient.Do(req)
		if err != nil {
			t.Fatal(err)
		}
		defer res.Body.Close()
		if err := json.NewDecoder(res.Body).Decode(&domain); err != nil || len(domain.Records) == 0 {
			t.Fatalf("%s: %s: %v", path, res.Status, err)
		}
	}
	post("/domain")
	key := domain.Records[0]
	zone.Publish(key.Name, key.Value)
	post("/domain/verify")
	t.Log(runToEnd(t, verifier, "OUTBOX="+outbox, "API_KEY="+bob.APIKey, "SMTP_PORT="+port, "DKIM_NAME="+key.Name, "DKIM_VALUE="+key.Value))
}
