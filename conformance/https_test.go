package conformance_test

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
	"waypost/internal/testenv"
)

// certify makes a private authority, and one certificate from it for all the names.
func certify(t *testing.T, names ...string) (authorityFile, certFile, keyFile string) {
	t.Helper()
	folder := t.TempDir()
	save := func(name, kind string, der []byte, err error) string {
		if err != nil {
			t.Fatal(err)
		}
		return write(t, folder, name, pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	authorityPublic, authorityKey, _ := ed25519.GenerateKey(nil)
	public, key, _ := ed25519.GenerateKey(nil)
	expiry := time.Now().Add(time.Hour)
	authority := &x509.Certificate{NotAfter: expiry, IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign}
	authority.Subject.CommonName = "test authority"

	der, err := x509.CreateCertificate(rand.Reader, authority, authority, authorityPublic, authorityKey)
	authorityFile = save("ca.pem", "CERTIFICATE", der, err)
	der, err = x509.CreateCertificate(rand.Reader, &x509.Certificate{NotAfter: expiry, DNSNames: names}, authority, public, authorityKey)
	certFile = save("cert.pem", "CERTIFICATE", der, err)
	der, err = x509.MarshalPKCS8PrivateKey(key)
	return authorityFile, certFile, save("key.pem", "PRIVATE KEY", der, err)
}

func TestHTTPSNodesPass(t *testing.T) {
	binary := buildWith(t, map[string]string{"cmd/waypost/test_resolver.go": read(t, "conformance/testdata/resolver.go")})
	authority, cert, key := certify(t, "alpha.test", "beta.test", "peer.test")
	address := func(name string) (domain, listen string) {
		port := testenv.FreePort(t)
		return fmt.Sprintf("%s.test:%d", name, port), fmt.Sprintf("127.0.0.1:%d", port)
	}
	adminKey := rand.Text()
	var domains []string
	for _, name := range []string{"alpha", "beta"} {
		domain, listen := address(name)
		serve := exec.Command(binary, "serve", "--domain", domain, "--listen", listen, "--data", t.TempDir(),
			"--tls-cert", cert, "--tls-key", key, "--ca-file", authority, "--allow-network", "127.0.0.1/32")
		serve.Env = testbed.Environment("WAYPOST_ADMIN_KEY=" + adminKey)
		node := testbed.Spawn(t, serve)
		testenv.Eventually(t, domain+" is serving", func() bool { return node.Exited() || strings.Contains(node.Output(), "is serving") })
		domains = append(domains, domain)
	}
	peerDomain, peerListen := address("peer")
	trust := []string{"--ca-file", authority}
	peer := []string{"--peer-domain", peerDomain, "--peer-listen", peerListen, "--peer-cert", cert, "--peer-key", key}

	for want, flags := range map[string][]string{"certificate signed by unknown authority": peer, "give the peer a domain": trust} {
		if o := conform(t, binary, adminKey, slices.Concat(domains, flags)...); o.code != 1 || !strings.Contains(o.stderr, want) {
			t.Errorf("with only %v: exit code %d and %q, want 1 and %q", flags, o.code, o.stderr, want)
		}
	}
	conform(t, binary, adminKey, slices.Concat(domains, trust, peer)...).mustPass(t, "ADM-1", "ADM-6", "GRP-1", "GRP-2", "GRP-3",
		"HOME-1", "HOME-10", "HOME-11", "HOME-12", "HOME-13", "HOME-2", "HOME-3", "HOME-7", "HOME-8", "HOME-9", "ID-4", "ID-6")
}
