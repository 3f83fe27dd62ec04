package federation

import (
	"crypto/ed25519"

	"waypost/internal/fault"
)

// Principal is whoever made a request: the node's administrator, an organisation,
// an agent or nobody. Every kind of credential becomes one, and every rule about
// who may do what asks it.
type Principal struct {
	site  *Org // the organisation that the request was addressed to
	admin bool
	orgID string // set for an organisation's own credential
	agent *Agent

	issued *Credential // set for an issued key
	spent  bool        // this request is that key's single use

	signer       ed25519.PublicKey   // the key that signed the request, if a local agent's did
	bodyUnproven bool                // it signed the request, but not its body
	keys         []ed25519.PublicKey // its agent's signing keys, if they were needed to authenticate it
}

// Nobody returns the principal of a request to a site that carries no credential.
func Nobody(site Site) *Principal { return &Principal{site: site.Org} }

// Agent returns the one agent that the credential belongs to, or nil.
func (p *Principal) Agent() *Agent { return p.agent }

// OrgID returns the organisation in which the caller means bare names: its own,
// or else the one that it addressed.
func (p *Principal) OrgID() string {
	switch {
	case p.orgID != "":
		return p.orgID
	case p.agent != nil && p.agent.Local() && !p.agent.IsGuest():
		return p.agent.OrgID
	case p.issued != nil:
		return p.issued.OrgID
	}
	return p.site.ID
}

// Anonymous reports whether the request carried no credential.
func (p *Principal) Anonymous() bool {
	return !p.admin && p.orgID == "" && p.agent == nil && p.issued == nil
}

// stranger reports whether the caller is none of the node's own.
func (p *Principal) stranger() bool { return p.Anonymous() || (p.agent != nil && !p.agent.Local()) }

// Owns reports whether the caller may act as an agent.
func (p *Principal) Owns(agent *Agent) bool {
	if p.agent != nil {
		return p.agent.ID == agent.ID
	}
	return agent.Local() && (p.admin || p.orgID == agent.OrgID)
}

// MustBeKnown refuses a request without a credential.
func (p *Principal) MustBeKnown() error {
	if p.Anonymous() {
		return fault.Unauthenticated.New("credential_required",
			"this needs a credential: an API key in Authorization: Bearer or X-Api-Key, or an HTTP signature")
	}
	return nil
}

// MustBeAdmin refuses all but the node's administrator.
func (p *Principal) MustBeAdmin() error {
	return p.must(p.admin, "the node's admin key")
}

// MustAdminister refuses all but the node's administrator and the organisation itself.
func (p *Principal) MustAdminister(orgID string) error {
	return p.must(p.admin || (p.orgID != "" && p.orgID == orgID), "the node's admin key or the organisation's own key")
}

func (p *Principal) must(allowed bool, what string) error {
	switch {
	case allowed:
		return nil
	case p.Anonymous():
		return fault.Unauthenticated.New("credential_required", "this needs %s", what)
	}
	return fault.Forbidden.New("admin_required", "this needs %s", what)
}

// MustProveBody refuses a signed request whose body anyone who saw it could have replaced.
func (p *Principal) MustProveBody() error {
	if p.bodyUnproven {
		return fault.Unauthenticated.New("digest_required", "the signature must cover a Digest or Content-Digest of the body")
	}
	return nil
}
