package node_test

import (
	"crypto/tls"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"waypost/cmd/waypost/internal/node"
	"waypost/internal/store/storetest"
	"waypost/internal/testenv"
)

func (w *world) file(name string, content []byte) string {
	name = filepath.Join(w.TempDir(), name)
	if err := os.WriteFile(name, content, 0o600); err != nil {
		w.Fatal(err)
	}
	return name
}

func TestANodeGetsItsOwnCertificates(t *testing.T) {
	t.Parallel()
	w := newWorld(t, storetest.SQLite)
	n := w.internet()
	port, directory, management := testenv.FreePort(t), testenv.FreePort(t), testenv.FreePort(t)
	cert, key := n.plainFiles()
	config, _ := json.Marshal(object{"pebble": object{
		"listenAddress": fmt.Sprint("127.0.0.1:", directory), "managementListenAddress": fmt.Sprint("127.0.0.1:", management),
		"certificate": cert, "privateKey": key, "tlsPort": port, "httpPort": testenv.FreePort(t),
	}})
	pebble := exec.Command(testenv.Program(t, "pebble"), "-config", w.file("pebble.json", config), "-dnsserver", testenv.DNS(w).Address)
	pebble.Env = []string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"}
	stopPebble := testenv.Daemon(t, pebble, management)
	req, _ := http.NewRequest(http.MethodGet, fmt.Sprintf("https://ca.example.com:%d/roots/0", management), nil)
	roots, err := node.Authorities(w.file("root.pem", w.send(req).want(200).raw))
	if err != nil {
		t.Fatal(err)
	}
	w.http.Transport = &http.Transport{DialContext: n.dial, TLSClientConfig: &tls.Config{RootCAs: roots}}

	alpha := w.node("alpha", func(s *node.Settings) {
		s.Domain, s.Listen, s.CAFile = fmt.Sprint("alpha.example.com:", port), fmt.Sprint("127.0.0.1:", port), n.cert
		s.ACMEDirectory = fmt.Sprintf("https://127.0.0.1:%d/dir", directory)
	})
	testenv.Eventually(t, "it has a certificate", func() bool { return strings.Contains(alpha.logged(), "has a certificate") })
	carol := alpha.org("acme").add("carol")
	get := func(name string) *http.Request {
		req, _ := http.NewRequest(http.MethodGet, fmt.Sprintf("https://%s.%s/agents/carol/did.json", name, alpha.Domain), nil)
		return req
	}
	w.send(get("acme")).want(200, "id", carol.did)
	if res, err := w.http.Do(get("stranger")); err == nil {
		res.Body.Close()
		t.Error("it got a certificate for a name that is no organisation's")
	}

	stopPebble()
	alpha.stop()
	alpha.start()
	carol.hasMessages(0)
	w.send(get("acme")).want(200)
}
