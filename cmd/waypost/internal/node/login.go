package node

import (
	"errors"
	"fmt"
	"strings"

	"waypost/federation/external"
	"waypost/internal/codec"
	"waypost/internal/egress"
)

// Login is the identity providers whose users may have accounts.
type Login struct {
	Issuers, ClientIDs, ClientSecrets []string
	IntrospectionURL                  string
}

func (n *Node) providers(l Login, outbound egress.Options) (*external.Providers, error) {
	issuers, clientIDs := codec.List(l.Issuers), codec.List(l.ClientIDs)
	if len(issuers) != len(clientIDs) {
		return nil, errors.New("give one --oidc-client-id for each --oidc-issuer")
	}
	secrets := codec.List(l.ClientSecrets)
	if len(secrets) == 0 {
		secrets = make([]string, len(issuers))
	} else if len(secrets) != len(issuers) {
		return nil, errors.New("give one --oidc-client-secret for each --oidc-issuer, or none")
	}
	providers := external.New(n.trustedClient(outbound))
	for i, issuer := range issuers {
		if err := providers.BelieveIssuer(issuer, clientIDs[i], secrets[i]); err != nil {
			return nil, fmt.Errorf("--oidc-issuer: %w", err)
		}
	}
	if address := strings.TrimSpace(l.IntrospectionURL); address != "" {
		if err := providers.Introspect(address); err != nil {
			return nil, fmt.Errorf("--introspection-url: %w", err)
		}
	}
	return providers, nil
}
