package federation

import (
	"cmp"
	"context"
	"errors"
	"strings"

	"github.com/google/uuid"
	"github.com/uptrace/bun"

	"waypost/did"
	"waypost/internal/fault"
	"waypost/internal/store"
)

const (
	homeSlug      = "default"
	maxSlugLength = 63
)

// Policy says whether an organisation lets anyone in without an administrator's word.
type Policy string

// The policies.
const (
	Open             Policy = "open"
	ApprovalRequired Policy = "approval_required"
)

// ParsePolicy parses a policy's name.
func ParsePolicy(s string) (Policy, error) {
	policy := Policy(strings.ReplaceAll(strings.ToLower(strings.TrimSpace(s)), "-", "_"))
	if policy != Open && policy != ApprovalRequired {
		return "", fault.Invalid.New("invalid_policy", "%.40q is not a policy: use open or approval_required", s)
	}
	return policy, nil
}

// Org is an organisation: a domain and the agents on it.
type Org struct {
	bun.BaseModel `bun:"table:orgs"`

	ID        string
	Slug      string
	Domain    string
	Name      string
	Home      bool
	Policy    Policy // empty for the node's
	CreatedAt store.Time
}

func newOrg(slug string, domain did.Host) *Org {
	return &Org{ID: uuid.NewString(), Slug: slug, Domain: domain.String(), Name: slug, CreatedAt: store.Now()}
}

// Host returns the organisation's domain.
func (o *Org) Host() did.Host {
	host, _ := did.ParseHost(o.Domain) // it was parsed before it was stored
	return host
}

// NewOrg describes an organisation to create. Only Slug is required.
type NewOrg struct {
	Slug   string
	Name   string
	Domain string // by default the slug under the node's domain
	Policy string
}

// CreateOrg adds an organisation to the node and returns it with its API key.
func (r *Registry) CreateOrg(ctx context.Context, by *Principal, spec NewOrg) (*Org, string, error) {
	if err := by.MustBeAdmin(); err != nil {
		return nil, "", err
	}
	slug := strings.ToLower(strings.TrimSpace(spec.Slug))
	if len(slug) > maxSlugLength || !nameSyntax.MatchString(slug) {
		return nil, "", fault.Invalid.New("invalid_slug", "%.80q is not a slug: use 1 to 63 letters, digits and inner hyphens", spec.Slug)
	}
	domain, err := did.ParseHost(cmp.Or(spec.Domain, slug+"."+r.home.Domain))
	if err != nil {
		return nil, "", err
	}
	if domain.Local() != r.config.Domain.Local() {
		return nil, "", fault.Invalid.New("invalid_domain", "%s and the node's domain must both be localhost names, or neither", domain)
	}
	if domain == r.config.Handles {
		return nil, "", fault.Conflict.New("org_exists", "the home organisation has the domain %s already", domain)
	}
	org := newOrg(slug, domain)
	org.Name = cmp.Or(spec.Name, slug)
	if spec.Policy != "" {
		if org.Policy, err = ParsePolicy(spec.Policy); err != nil {
			return nil, "", err
		}
	}
	var key string
	err = r.db.Write(ctx, nil, func(tx *store.Tx) (err error) {
		if err := store.Insert(tx, org); err != nil {
			return err
		}
		key, err = issueKey(tx, org.ID, "")
		return err
	})
	if errors.Is(err, store.ErrDuplicate) {
		err = fault.Conflict.New("org_exists", "an organisation has the slug %s or the domain %s already", slug, domain)
	}
	return org, key, err
}

// Home returns the organisation that has the node's own domain.
func (r *Registry) Home() *Org { return r.home }

// Org returns the organisation with the given id or slug.
func (r *Registry) Org(ctx context.Context, name string) (*Org, error) {
	return r.org(r.db.Read(ctx), name)
}

func (r *Registry) org(db store.Reader, name string) (*Org, error) {
	if name == r.home.ID {
		return r.home, nil
	}
	org, err := store.One[Org](db, `WHERE id = $1 OR slug = $1 ORDER BY id = $1 DESC LIMIT 1`, strings.ToLower(strings.TrimSpace(name)))
	if errors.Is(err, store.ErrNotFound) {
		err = fault.NotFound.New("org_not_found", "this node has no organisation %.80q", name)
	}
	return org, err
}

// OrgAt returns the organisation on a domain, or nil if the domain is not this node's.
func (r *Registry) OrgAt(ctx context.Context, domain did.Host) (*Org, error) {
	if domain == r.config.Domain {
		return r.home, nil
	}
	return store.First(store.Cached[Org](r.db.Read(ctx), `WHERE domain = $1`, domain.String()))
}

func (r *Registry) policyOf(org *Org) Policy { return cmp.Or(org.Policy, r.config.Policy, Open) }
