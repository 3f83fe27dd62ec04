package federation

import (
	"cmp"
	"crypto/ed25519"

	"waypost/internal/fault"
)

// Principal is whoever made a request: the node's administrator, an organisation, an
// account, an agent or nobody. Every kind of credential becomes one, and every rule about
// who may do what asks it.
type Principal struct {
	site    *Org // the organisation that the request was addressed to
	admin   bool
	orgID   string // the organisation that it belongs to, unless it is an agent
	agent   *Agent
	account *Account
	key     *Credential // set for an API key, or a token given for one
	visit   string      // the hash of a browser's pass
	grants  []grant

	issued *Credential // set for an issued key
	spent  bool        // this request is that key's single use

	signer       ed25519.PublicKey   // the key that signed the request, if a local agent's did
	bodyUnproven bool                // it signed the request, but not its body
	keys         []ed25519.PublicKey // its agent's signing keys, if they were needed to authenticate it
}

// Nobody returns the principal of a request to a site that carries no credential.
func Nobody(site Site) *Principal { return &Principal{site: site.Org} }

// Operator returns the principal of the process that runs the node, which is its administrator.
func Operator() *Principal {
	p := new(Principal)
	p.administer()
	return p
}

func (p *Principal) administer() { p.admin, p.grants = true, []grant{{"", everything}} }

// become makes the caller an agent.
func (p *Principal) become(agent *Agent) {
	if p.agent = agent; agent.Local() {
		p.grants = []grant{{agent.OrgID, keyRoles["agent"]}}
	}
}

// Agent returns the one agent that the credential belongs to, or nil.
func (p *Principal) Agent() *Agent { return p.agent }

// Account returns the account that the credential belongs to, or nil.
func (p *Principal) Account() *Account { return p.account }

// IsAdmin reports whether the credential is the node's admin key.
func (p *Principal) IsAdmin() bool { return p.admin }

// ID tells the caller from all others, for as long as it exists.
func (p *Principal) ID() string {
	switch {
	case p.agent != nil:
		return p.agent.ID
	case p.account != nil:
		return p.account.ID
	case p.key != nil:
		return p.key.ID
	}
	return p.String()
}

// String names the caller for people, with its kind.
func (p *Principal) String() string {
	switch {
	case p.admin:
		return "admin-key"
	case p.account != nil:
		return "account:" + p.account.Name
	case p.agent != nil:
		return "agent:" + p.agent.String()
	case p.key != nil:
		return "key:" + p.key.String()
	}
	return "anonymous"
}

// OrgID returns the organisation in which the caller means bare names: its own,
// or else the one that it addressed.
func (p *Principal) OrgID() string {
	if p.agent != nil && p.agent.Local() && !p.agent.IsGuest() {
		return p.agent.OrgID
	}
	return cmp.Or(p.orgID, p.site.ID)
}

// Anonymous reports whether the request carried no credential.
func (p *Principal) Anonymous() bool {
	return !p.admin && p.key == nil && p.agent == nil && p.account == nil
}

// stranger reports whether the caller is none of the node's own. Anyone with a login elsewhere may have an account without rights.
func (p *Principal) stranger() bool {
	return p.Anonymous() || (p.agent != nil && !p.agent.Local()) || (p.account != nil && len(p.grants) == 0)
}

// Owns reports whether the caller may act as an agent.
func (p *Principal) Owns(agent *Agent) bool {
	if p.agent != nil {
		return p.agent.ID == agent.ID
	}
	return agent.Local() && p.May("impersonate", "agents", agent.OrgID)
}

// MustOwnAll refuses a caller that may not act as every agent of an organisation.
func (p *Principal) MustOwnAll(orgID string) error { return p.Must("impersonate", "agents", orgID) }

// MustBeKnown refuses a request without a credential.
func (p *Principal) MustBeKnown() error {
	if p.Anonymous() {
		return fault.Unauthenticated.New("credential_required",
			"this needs a credential: an API key in Authorization: Bearer or X-Api-Key, or an HTTP signature")
	}
	return nil
}

// MustProveBody refuses a signed request whose body anyone who saw it could have replaced.
func (p *Principal) MustProveBody() error {
	if p.bodyUnproven {
		return fault.Unauthenticated.New("digest_required", "the signature must cover a Digest or Content-Digest of the body")
	}
	return nil
}
