package federation

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/subtle"
	"net/http"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"waypost/did"
	"waypost/federation/internal/signature"
	"waypost/federation/internal/verifier"
	"waypost/internal/fault"
	"waypost/internal/secret"
	"waypost/internal/store"
)

// Site is the name under which a request reached this node.
type Site struct {
	Org    *Org
	Scheme string
	Host   string // always one of the node's own names
}

// URL returns the site's base URL, without a final slash.
func (s Site) URL() string { return s.Scheme + "://" + s.Host }

// Authenticator checks every kind of credential.
type Authenticator struct {
	registry  *Registry
	adminHash []byte
	tokens    *lru.Cache[string, *claims] // those whose signatures have verified
}

// NewAuthenticator returns an authenticator that takes adminKey for the node's administrator.
func NewAuthenticator(registry *Registry, adminKey string) *Authenticator {
	tokens, _ := lru.New[string, *claims](verifiedTokens) // fails only for a size below 1
	return &Authenticator{registry: registry, tokens: tokens, adminHash: []byte(secret.Hash(adminKey))}
}

// Authenticate says who made a request, and stores no stranger. A signature that
// fails never falls through to an API key.
func (a *Authenticator) Authenticate(r *http.Request, site Site, body []byte) (*Principal, error) {
	p := Nobody(site)
	if signature.Present(r.Header) {
		return p, a.bySignature(r, site, body, p)
	}
	key := strings.TrimSpace(r.Header.Get("X-Api-Key"))
	if scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " "); key == "" && strings.EqualFold(scheme, "Bearer") {
		key = strings.TrimSpace(token)
	}
	switch {
	case key != "":
		return p, a.byKey(r.Context(), key, p)
	case r.Header.Get(visitHeader) != "":
		return p, a.byPass(r, site, p)
	}
	return p, nil
}

func (a *Authenticator) byKey(ctx context.Context, key string, p *Principal) error {
	hash := secret.Hash(key)
	if subtle.ConstantTimeCompare([]byte(hash), a.adminHash) == 1 {
		p.administer()
		return nil
	}
	clause := `WHERE hash = $1`
	if isToken(key) {
		c, err := a.readToken(ctx, key)
		if err != nil {
			return err
		} else if c.Account != "" {
			return a.byAccount(ctx, c, p)
		}
		clause, hash = `WHERE id = $1`, c.Credential
	}
	found, err := a.credential(ctx, clause, hash)
	if err != nil {
		return err
	}
	return a.holder(ctx, found, p)
}

func (a *Authenticator) credential(ctx context.Context, clause, value string) (*Credential, error) {
	return store.First(store.Cached[Credential](a.registry.db.Read(ctx), clause, value))
}

func (c *Credential) stands() bool {
	return c != nil && c.RevokedAt == 0 && (c.ExpiresAt == 0 || c.ExpiresAt > store.Now())
}

// holder makes p the holder of a credential, which is nil if there is none such.
func (a *Authenticator) holder(ctx context.Context, found *Credential, p *Principal) error {
	invalid := func() error {
		return fault.Unauthenticated.New("credential_invalid", "the API key is not one that this node has issued, or it has expired, or it or its agent was revoked")
	}
	switch {
	case !found.stands():
		return invalid()
	case found.UsedAt != 0:
		return usedUp()
	}
	if p.key, p.orgID = found, found.OrgID; found.Kind == issued {
		p.issued = found
		return a.registry.assumeTarget(ctx, p)
	}
	if found.AgentID == "" {
		p.grants = []grant{{found.OrgID, keyRoles[cmp.Or(found.Kind, adminRole)]}}
		return nil
	}
	agent, err := a.registry.ByID(ctx, found.AgentID)
	if err != nil {
		return err
	}
	if agent.RevokedAt != 0 {
		return invalid()
	}
	p.become(agent)
	return agent.mustBeActive()
}

// signed is a request and its parsed signature.
type signed struct {
	*signature.Signature
	request  *signature.Request
	verifier *verifier.Verifier
	// sentHost is the Host header, which differs from request.Host if it is not this node's.
	sentHost string
	// domain is the organisation's own name, which the signer may have used instead of request.Host.
	domain string
}

func (a *Authenticator) readSignature(r *http.Request, site Site, body []byte) (*signed, error) {
	request := &signature.Request{Method: r.Method, Scheme: site.Scheme, Host: site.Host, Target: r.RequestURI, Header: r.Header, Body: body}
	sig, err := signature.Parse(request, time.Now())
	return &signed{Signature: sig, request: request, verifier: a.registry.verifier, sentHost: r.Host, domain: site.Org.Domain}, err
}

// mismatch says what was checked, since a proxy in between is the usual cause.
func (s *signed) mismatch() error {
	f := fault.Unauthenticated.New("signature_invalid", "no key of %.200s made this signature over host %q and target %.200q",
		s.KeyID, s.request.Host, s.request.Target)
	if s.sentHost != s.request.Host {
		f.Message += "; the request's Host header is not a name of this node"
	}
	f.Message += "; a proxy must pass the path on undecoded"
	return f
}

func (s *signed) signerAmong(keys []ed25519.PublicKey) ed25519.PublicKey {
	for _, key := range keys {
		if s.Verify(s.verifier, key) {
			return key
		}
	}
	if s.request.Host == s.domain {
		return nil
	}
	renamed := *s.request
	renamed.Host = s.domain
	sig, err := signature.Parse(&renamed, time.Now())
	if err != nil {
		return nil
	}
	return (&signed{Signature: sig, request: &renamed, verifier: s.verifier, domain: s.domain}).signerAmong(keys)
}

func (a *Authenticator) bySignature(r *http.Request, site Site, body []byte, p *Principal) error {
	ctx, registry := r.Context(), a.registry
	sig, err := a.readSignature(r, site, body)
	if err != nil {
		return err
	}
	if p.bodyUnproven = !sig.CoversBody; registry.config.RequireDigest && len(body) > 0 && p.bodyUnproven {
		return p.MustProveBody()
	}
	name, fragment, _ := strings.Cut(sig.KeyID, "#")
	address, err := ParseAddress(name)
	if err != nil {
		return fault.Invalid.New("signature_malformed", "the keyId is not usable: %v", err)
	}
	foreign, err := registry.foreign(ctx, address)
	if err != nil {
		return err
	}
	if !foreign || address.web.IsZero() {
		return a.localSigner(ctx, sig, address, p)
	}
	proof, doc, err := a.remoteSigner(ctx, sig, address.web, fragment)
	if err != nil {
		return err
	}
	p.keys = doc.SigningKeys("")
	p.agent, err = registry.resolveSigner(ctx, address.web, proof)
	return err
}

func (a *Authenticator) localSigner(ctx context.Context, sig *signed, address Address, p *Principal) error {
	agents, err := a.registry.candidates(ctx, address, p.site.ID)
	if err != nil {
		return err
	}
	for _, agent := range agents {
		keys, err := a.registry.signingKeys(ctx, agent)
		if err != nil {
			return err
		}
		if key := sig.signerAmong(keys); key != nil && agent.RevokedAt == 0 {
			p.keys, p.signer = keys, key
			p.become(agent)
			return agent.mustBeActive()
		}
	}
	return sig.mismatch()
}

// remoteSigner verifies a signature against a DID document, fetching it once more
// in case the key has been rotated.
func (a *Authenticator) remoteSigner(ctx context.Context, sig *signed, id did.Web, fragment string) (*signer, *did.Document, error) {
	registry, began := a.registry, time.Now()
	if !sig.CoversHost {
		return nil, nil, fault.Invalid.New("signature_incomplete", "the signature must cover host, or another node could replay it here")
	}
	if err := registry.mustNotBeBlocked(ctx, id.Host()); err != nil {
		return nil, nil, err
	}
	history, err := liveKeys(registry.db.Read(ctx), id.String(), witnessed)
	if err != nil {
		return nil, nil, err
	}
	if len(history) == 0 && !registry.documents.Remembers(id) {
		if err := registry.spendOnStranger(); err != nil {
			return nil, nil, err
		}
	}
	var key ed25519.PublicKey
	doc, err := registry.documents.Resolve(ctx, id)
	if err == nil {
		if changed := missedChange(doc, history); !changed.IsZero() {
			doc, err = registry.documents.Refresh(ctx, id, changed)
		}
	}
	if err == nil {
		if key = sig.signerAmong(doc.SigningKeys(fragment)); key == nil {
			if doc, err = registry.documents.Refresh(ctx, id, began); err == nil {
				key = sig.signerAmong(doc.SigningKeys(fragment))
			}
		}
	}
	if err != nil {
		return nil, nil, lookupFault(err, id, fault.Unauthenticated, "signer_unknown")
	}
	if key == nil {
		return nil, nil, sig.mismatch()
	}
	proof := &signer{did: id.String(), key: key}
	return proof, doc, registry.witness(ctx, proof, history)
}

// Peer is another node that has proven itself.
type Peer struct {
	DID   did.Web
	proof *signer
}

// AuthenticateNode says which node made a request. Its signature must cover the body.
func (a *Authenticator) AuthenticateNode(r *http.Request, site Site, body []byte) (*Peer, error) {
	if !signature.Present(r.Header) {
		return nil, fault.Unauthenticated.New("signature_required", "a node must sign its requests")
	}
	sig, err := a.readSignature(r, site, body)
	if err != nil {
		return nil, err
	}
	if !sig.CoversBody {
		return nil, fault.Invalid.New("signature_incomplete", "a node's signature must cover a Digest or Content-Digest of the body")
	}
	id, fragment, err := did.ParseKeyID(sig.KeyID)
	if err != nil {
		return nil, fault.Invalid.New("signature_malformed", "the keyId is not usable: %v", err)
	}
	if own, err := a.registry.OrgAt(r.Context(), id.Host()); err != nil {
		return nil, err
	} else if own != nil {
		return a.ownSigner(r.Context(), sig, id)
	}
	proof, _, err := a.remoteSigner(r.Context(), sig, id, fragment)
	return &Peer{DID: id, proof: proof}, err
}

// ownSigner lets the node call itself, which is how it tests the way to its own inbox.
func (a *Authenticator) ownSigner(ctx context.Context, sig *signed, id did.Web) (*Peer, error) {
	doc, err := a.registry.NodeDocument(ctx)
	switch {
	case err != nil:
		return nil, err
	case id != doc.ID:
		return nil, fault.Unauthenticated.New("signer_unknown", "%s is on this node's own domain", id)
	case sig.signerAmong(doc.SigningKeys("")) == nil:
		return nil, sig.mismatch()
	}
	return &Peer{DID: id}, nil
}

// Signed reports whether an agent that the caller acts as has signed message.
func (r *Registry) Signed(ctx context.Context, by *Principal, agent *Agent, message, sig []byte) (bool, error) {
	keys := by.keys
	if keys == nil {
		var err error
		if keys, err = r.signingKeys(ctx, agent); err != nil {
			return false, err
		}
	}
	return slices.ContainsFunc(keys, func(key ed25519.PublicKey) bool { return r.verifier.Verify(key, message, sig) }), nil
}

func (r *Registry) signingKeys(ctx context.Context, agent *Agent) ([]ed25519.PublicKey, error) {
	live, err := liveKeys(r.db.Read(ctx), agent.DID, signing)
	keys := make([]ed25519.PublicKey, len(live))
	for i, key := range live {
		keys[i] = key.Material
	}
	return keys, err
}
