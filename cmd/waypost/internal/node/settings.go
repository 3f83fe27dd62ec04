package node

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"

	"waypost/did"
	"waypost/federation"
	"waypost/internal/codec"
	"waypost/internal/egress"
)

const defaultPort = "8080"

// Settings is what an operator can choose. Only Data is required.
type Settings struct {
	Domain        string
	Listen        string
	Data          string
	DatabaseURL   string
	AdminKey      string
	Registration  string
	AllowDomains  []string
	AnonymousRate int // calls a minute from one address; zero for the default

	TLSCert       string
	TLSKey        string
	CAFile        string
	AllowNetworks []string

	Version string
	// Network is where outbound policy starts from. Tests put a fake resolver and dialler here.
	Network egress.Options
}

// listen opens the node's socket and settles its domain. A local node's domain
// takes its port from the socket unless it names one, since nothing stands between them.
func (s *Settings) listen() (net.Listener, did.Host, error) {
	domain, err := did.ParseHost(cmp.Or(strings.TrimSpace(s.Domain), "localhost"))
	if err != nil {
		return nil, domain, fmt.Errorf("--domain: %w", err)
	}
	hasPort := strings.Contains(s.Domain, ":")
	host, port := "127.0.0.1", defaultPort
	if (domain.Local() && hasPort) || s.TLSCert != "" {
		port = strconv.Itoa(domain.Port())
	}
	if !domain.Local() && s.TLSCert != "" {
		host = ""
	}
	if address := strings.TrimSpace(s.Listen); strings.Contains(address, ":") {
		if host, port, err = net.SplitHostPort(address); err != nil {
			return nil, domain, fmt.Errorf("--listen: %q is not an address such as 127.0.0.1:8080", s.Listen)
		}
	} else if address != "" {
		port = address
	}
	if domain.Local() {
		if host == "" || egress.IsLocalName(host) {
			host = "127.0.0.1"
		}
		if addr, err := netip.ParseAddr(host); err != nil || !addr.IsLoopback() {
			return nil, domain, fmt.Errorf("%s is a local node, which lets anyone register and so listens on loopback only; to listen on %s, give it a real --domain", domain, host)
		}
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, domain, fmt.Errorf("%w; choose another address with --listen", err)
	}
	if domain.Local() && !hasPort {
		domain, err = did.ParseHost(domain.Name() + ":" + strconv.Itoa(portOf(listener)))
	}
	return listener, domain, err
}

func portOf(listener net.Listener) int { return listener.Addr().(*net.TCPAddr).Port }

func (s *Settings) admission(domain did.Host) (federation.Config, error) {
	config := federation.Config{Domain: domain}
	var err error
	if config.Policy, err = federation.ParsePolicy(cmp.Or(s.Registration, string(federation.Open))); err != nil {
		return config, fmt.Errorf("--registration: %w", err)
	}
	for _, text := range entries(s.AllowDomains) {
		host, err := did.ParseHost(text)
		if err != nil {
			return config, fmt.Errorf("--allow-domain: %w", err)
		}
		config.Allowed = append(config.Allowed, host)
	}
	return config, nil
}

// anonymousRate is unlimited on a local node, unless it was set.
func (s *Settings) anonymousRate(domain did.Host) int {
	if s.AnonymousRate > 0 || domain.Local() {
		return s.AnonymousRate
	}
	return 60
}

func (s *Settings) outbound(domain did.Host) (egress.Options, error) {
	options := s.Network
	options.Local, options.UserAgent = domain.Local(), "waypost/"+s.Version
	for _, text := range entries(s.AllowNetworks) {
		prefix, err := netip.ParsePrefix(text)
		if addr, addrErr := netip.ParseAddr(text); addrErr == nil {
			prefix, err = addr.Prefix(addr.BitLen())
		}
		if err != nil {
			return options, fmt.Errorf("--allow-network: %q is not a range such as 10.0.0.0/8", text)
		}
		options.AllowNetworks = append(options.AllowNetworks, prefix)
	}
	var err error
	options.RootCAs, err = Authorities(s.CAFile)
	return options, err
}

// Authorities returns the system's certificate authorities and those in a PEM file, or nil for no file.
func Authorities(file string) (*x509.CertPool, error) {
	if file == "" {
		return nil, nil
	}
	pem, err := os.ReadFile(file)
	if err != nil {
		return nil, fmt.Errorf("--ca-file: %w", err)
	}
	pool, err := x509.SystemCertPool()
	if err != nil {
		pool = x509.NewCertPool()
	}
	if !pool.AppendCertsFromPEM(codec.Text(pem)) {
		return nil, fmt.Errorf("--ca-file: %s holds no PEM certificate", file)
	}
	return pool, nil
}

// Certificate loads a certificate and its key from PEM files.
func Certificate(certFile, keyFile string) (tls.Certificate, error) {
	var pems [2][]byte
	for i, file := range []string{certFile, keyFile} {
		if file == "" {
			return tls.Certificate{}, fmt.Errorf("a certificate and its key go together; only %s was given", certFile+keyFile)
		}
		data, err := os.ReadFile(file)
		if err != nil {
			return tls.Certificate{}, err
		}
		pems[i] = codec.Text(data)
	}
	certificate, err := tls.X509KeyPair(pems[0], pems[1])
	if err != nil {
		err = fmt.Errorf("%s and %s: %w", certFile, keyFile, err)
	}
	return certificate, err
}

func (s *Settings) serverTLS(domain did.Host) (*tls.Config, error) {
	if s.TLSCert == "" && s.TLSKey == "" {
		return nil, nil
	}
	if domain.Local() {
		return nil, fmt.Errorf("%s is a local node and speaks plain HTTP; --tls-cert needs a real --domain", domain)
	}
	certificate, err := Certificate(s.TLSCert, s.TLSKey)
	return &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}, err
}

// entries splits lists as people type them: with commas, spaces or both.
func entries(lists []string) []string {
	return strings.Fields(strings.ReplaceAll(strings.Join(lists, " "), ",", " "))
}
