package conformance

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"waypost/conformance/internal/checks"
	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

// Most checks spend their time waiting for a node, so this many run at once even on a small machine.
const concurrency = 12

// Target is a running node.
type Target struct {
	URL      string
	AdminKey string
}

// Config says what to check. Only Targets is required, unless the nodes speak HTTPS.
type Config struct {
	Targets []Target       // two or more
	Match   *regexp.Regexp // if set, only checks whose rule or name it matches are run
	RootCAs *x509.CertPool // by default the system's

	// Local nodes find the scripted peer on loopback. Others need it under a name that they can
	// resolve, such as peer.example.com:8443, with a certificate that they trust.
	PeerDomain      string
	PeerListen      string // by default the domain's port on every interface
	PeerCertificate *tls.Certificate
}

// Run runs the checks. A check that fails is in the report: an error means that
// the checks could not start, or that ctx ended before they did.
func Run(ctx context.Context, config Config) (*Report, error) {
	selected := slices.DeleteFunc(checks.All(), func(c checks.Check) bool {
		return config.Match != nil && !config.Match.MatchString(c.Rule) && !config.Match.MatchString(c.Name)
	})
	if len(selected) == 0 {
		return nil, fmt.Errorf("no check has a rule or name that matches %s", config.Match)
	}
	client := driver.NewClient(config.RootCAs)
	defer client.CloseIdleConnections()
	nodes, err := config.open(ctx, client)
	if err != nil {
		return nil, err
	}
	network, err := peer.Listen(peer.Options{Domain: config.PeerDomain, Listen: config.PeerListen, Certificate: config.PeerCertificate})
	if err != nil {
		return nil, fmt.Errorf("the scripted peer cannot start: %w", err)
	}
	defer network.Close()
	report := runAll(ctx, selected, nodes, network)
	if ctx.Err() != nil {
		return nil, fmt.Errorf("the checks were cut short: %w", context.Cause(ctx))
	}
	return report, nil
}

func (c *Config) open(ctx context.Context, client *http.Client) (nodes []*driver.Node, err error) {
	if len(c.Targets) < 2 {
		return nil, errors.New("the checks need two or more nodes")
	}
	for _, target := range c.Targets {
		node, err := driver.Open(ctx, client, target.URL, target.AdminKey)
		if err != nil {
			return nil, err
		}
		switch local := protocol.IsLocal(node.Domain); {
		case slices.ContainsFunc(nodes, func(other *driver.Node) bool { return other.Domain == node.Domain }):
			return nil, fmt.Errorf("the node %s is given twice", node.Domain)
		case local && c.PeerDomain != "":
			return nil, fmt.Errorf("%s is a local node, which cannot reach a scripted peer at %s", node.Domain, c.PeerDomain)
		case !local && c.PeerDomain == "":
			return nil, fmt.Errorf("%s cannot reach a scripted peer on loopback; give the peer a domain and a certificate", node.Domain)
		}
		nodes = append(nodes, node)
	}
	return nodes, nil
}

func runAll(ctx context.Context, selected []checks.Check, nodes []*driver.Node, network *peer.Network) *Report {
	var (
		group   errgroup.Group
		results []*Result
		began   = time.Now()
	)
	group.SetLimit(concurrency)
	for _, check := range selected {
		for _, subject := range check.Subjects(nodes) {
			result := &Result{Rule: check.Rule, Name: check.Name}
			for _, node := range subject {
				result.Nodes = append(result.Nodes, node.Domain)
			}
			results = append(results, result)
			group.Go(func() error {
				began := time.Now()
				result.end(check.Run(ctx, network, subject))
				result.Seconds = time.Since(began).Seconds()
				return nil
			})
		}
	}
	_ = group.Wait() // no goroutine returns an error
	report := &Report{Seconds: time.Since(began).Seconds()}
	for _, result := range results {
		report.Results = append(report.Results, *result)
	}
	return report
}

func (r *Result) end(outcome trial.Outcome) {
	switch {
	case outcome.Failure != "":
		r.Status, r.Detail = Failed, outcome.Failure
	case outcome.Skip != "":
		r.Status, r.Detail = Skipped, outcome.Skip
	default:
		r.Status = Passed
	}
}
