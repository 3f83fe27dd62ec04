package federation

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/google/uuid"
	"github.com/uptrace/bun"

	"waypost/did"
	"waypost/internal/codec"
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
	policy := Policy(strings.ReplaceAll(codec.Fold(s), "-", "_"))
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

	ContactEmail string
	CountryCode  string
	Tier         int                         // of trust, from 0 to 3, which sets its quotas
	Quotas       store.JSON[map[Quota]int64] // those that differ from its tier's
	Metadata     []byte                      // JSON
	MadeWith     string                      // the id of the issued key that added it, if one did
	ExportedAt   store.Time
	ErasedAt     store.Time // set while its rows are being deleted
}

// Verified reports whether the organisation is trusted to act at all.
func (o *Org) Verified() bool { return o.Tier >= 1 }

func newOrg(slug string, domain did.Host) *Org {
	return &Org{ID: uuid.NewString(), Slug: slug, Domain: domain.String(), Name: slug, Tier: topTier, CreatedAt: store.Now()}
}

// Host returns the organisation's domain.
func (o *Org) Host() did.Host {
	host, _ := did.ParseHost(o.Domain) // it was parsed before it was stored
	return host
}

// NewOrg describes an organisation to create. Only Slug is required.
type NewOrg struct {
	Slug     string
	Name     string
	Domain   string // by default the slug under the node's domain
	Policy   string
	Metadata []byte
}

// CreateOrg adds an organisation to the node and returns it with its API key.
func (r *Registry) CreateOrg(ctx context.Context, by *Principal, spec NewOrg) (*Org, string, error) {
	if err := by.Must("create", "organisations", ""); err != nil && (!by.founds() || spec.Domain != "") {
		return nil, "", err
	}
	org, err := r.draftOrg(spec)
	if err != nil {
		return nil, "", err
	}
	if by.issued != nil {
		org.MadeWith = by.issued.ID
		if r.PolicyOf(r.home) == ApprovalRequired {
			org.Policy = ApprovalRequired // or it would be a way round
		}
	}
	key, err := r.insertOrg(ctx, by, org, func(*store.Tx) error { return nil })
	if by.mustHold(grant{org.ID, everything}) != nil {
		key = "" // it would let its holder act as the agents that others enrol there
	}
	return org, key, err
}

func (r *Registry) draftOrg(spec NewOrg) (*Org, error) {
	slug := codec.Fold(spec.Slug)
	if len(slug) > maxSlugLength || !nameSyntax.MatchString(slug) {
		return nil, fault.Invalid.New("invalid_slug", "%.80q is not a slug: use 1 to 63 letters, digits and inner hyphens", spec.Slug)
	}
	domain, err := did.ParseHost(cmp.Or(spec.Domain, slug+"."+r.home.Domain))
	if err != nil {
		return nil, err
	}
	if domain.Local() != r.config.Domain.Local() {
		return nil, fault.Invalid.New("invalid_domain", "%s and the node's domain must both be localhost names, or neither", domain)
	}
	if domain == r.config.Handles {
		return nil, fault.Conflict.New("org_exists", "the home organisation has the domain %s already", domain)
	}
	org := newOrg(slug, domain)
	org.Name, org.Metadata = cmp.Or(strings.TrimSpace(spec.Name), slug), spec.Metadata
	if len(org.Metadata) > maxTraitBytes || !codec.ObjectOrAbsent(org.Metadata) {
		return nil, fault.InvalidField("metadata", "must be an object of at most 16 KiB")
	}
	if spec.Policy != "" {
		if org.Policy, err = ParsePolicy(spec.Policy); err != nil {
			return nil, err
		}
	}
	return org, nil
}

// insertOrg stores an organisation, after first has run in the same transaction, and returns its API key.
func (r *Registry) insertOrg(ctx context.Context, by *Principal, org *Org, first func(*store.Tx) error) (key string, err error) {
	err = r.db.Write(ctx, nil, func(tx *store.Tx) (err error) {
		if err = cmp.Or(r.mustNotBeAPeers(tx, org), first(tx)); err == nil {
			err = cmp.Or(store.Insert(tx, org), by.Audit(tx, org.ID, "organisation.added", org.Slug, ""))
		}
		if err == nil {
			key, err = by.issueKey(tx, org.ID, "")
		}
		return err
	})
	if errors.Is(err, store.ErrDuplicate) {
		err = fault.Conflict.New("org_exists", "an organisation has the slug %s or the domain %s already", org.Slug, org.Domain)
	}
	return key, err
}

// mustNotBeAPeers keeps an organisation off a domain that this node knows as another's, which that would cut off.
func (r *Registry) mustNotBeAPeers(db store.Reader, org *Org) error {
	root := did.Root(org.Host()).String()
	known, err := store.Exists(db, `SELECT 1 FROM agents WHERE org_id = '' AND (handle LIKE '%@' || $1 OR $2 IN (did, node) OR substr(did, 1, length($2) + 1) = $2 || ':')
		UNION ALL SELECT 1 FROM domain_rules WHERE domain = $1 AND rule = $3 LIMIT 1`, org.Domain, root, Allow)
	if known || slices.Contains(r.config.Allowed, org.Host()) {
		return fault.Conflict.New("org_exists", "%s is the domain of another node", org.Domain)
	}
	return err
}

// Home returns the organisation that has the node's own domain, as it was when the node started.
func (r *Registry) Home() *Org { return r.home }

// Org returns the organisation with the given id or slug.
func (r *Registry) Org(ctx context.Context, name string) (*Org, error) {
	return r.org(r.db.Read(ctx), name)
}

func (r *Registry) org(db store.Reader, name string) (*Org, error) {
	org, err := store.First(store.Cached[Org](db,
		`WHERE (id = $1 OR slug = $1) AND erased_at = 0 ORDER BY id = $1 DESC LIMIT 1`, codec.Fold(name)))
	if org == nil && err == nil {
		err = fault.NotFound.New("org_not_found", "this node has no organisation %.80q", name)
	}
	return org, err
}

// Slug returns the slug of the organisation with an id, or "" if there is none such.
func (r *Registry) Slug(ctx context.Context, orgID string) string {
	if org, err := r.Org(ctx, orgID); err == nil {
		return org.Slug
	}
	return ""
}

// OrgAt returns the organisation on a domain, or nil if the domain is not this node's.
func (r *Registry) OrgAt(ctx context.Context, domain did.Host) (*Org, error) {
	if domain == r.config.Domain {
		return r.home, nil
	}
	return store.First(store.Cached[Org](r.db.Read(ctx), `WHERE domain = $1`, domain.String()))
}

// PolicyOf returns the policy that holds in an organisation.
func (r *Registry) PolicyOf(org *Org) Policy { return cmp.Or(org.Policy, r.config.Policy, Open) }
