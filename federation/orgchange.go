package federation

import (
	"context"
	"fmt"
	"maps"
	"net/mail"
	"regexp"
	"slices"
	"strings"

	"waypost/federation/directory"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
)

var countrySyntax = regexp.MustCompile(`^([A-Z]{2})?$`)

// OrgChange changes an organisation. What is nil stays as it is.
type OrgChange struct {
	Name, ContactEmail, CountryCode, Slug *string

	// These are for the node's administrator. A quota of -1 is unlimited, and nil is the tier's again.
	Tier   *int
	Quotas map[Quota]*int64
}

func checkEmail(field, text string) error {
	if address, err := mail.ParseAddress(text); err != nil || address.Address != text || len(text) > 254 {
		return fault.InvalidField(field, "must be an email address")
	}
	return nil
}

// OrgFor returns an organisation by id or slug, or for "" the caller's own, if the caller may do something there.
func (r *Registry) OrgFor(ctx context.Context, by *Principal, name, verb, resource string) (*Org, error) {
	if name == "" {
		name = by.OrgID()
	}
	org, err := r.Org(ctx, name)
	if err != nil {
		return nil, err
	}
	return org, by.Must(verb, resource, org.ID)
}

// CallersOrg returns the organisation that a caller administers or is an agent of.
func (r *Registry) CallersOrg(ctx context.Context, by *Principal) (*Org, error) {
	if by.agent != nil && by.agent.Local() {
		return r.Org(ctx, by.agent.OrgID)
	}
	return r.OrgFor(ctx, by, "", "get", "organisations")
}

// Orgs returns every organisation of the node, oldest first.
func (r *Registry) Orgs(ctx context.Context, by *Principal) ([]*Org, error) {
	if err := by.Must("list", "organisations", ""); err != nil {
		return nil, err
	}
	return store.All[Org](r.db.Read(ctx), `WHERE erased_at = 0 ORDER BY created_at, slug`)
}

// IssueOrgKey returns a new API key for an organisation. With revoke set, its other keys and their tokens end.
func (r *Registry) IssueOrgKey(ctx context.Context, by *Principal, name string, revoke bool) (org *Org, key string, err error) {
	if org, err = r.OrgFor(ctx, by, name, "create", "keys"); err == nil {
		err = by.mustHold(grant{org.ID, everything})
	}
	if err != nil {
		return nil, "", err
	}
	err = r.db.Write(ctx, store.Locks{org.ID}, func(tx *store.Tx) (err error) {
		if err = tx.Do(`DELETE FROM credentials WHERE org_id = $1 AND agent_id = '' AND kind = '' AND $2`, org.ID, revoke); err == nil {
			key, err = by.issueKey(tx, org.ID, "")
		}
		if err == nil && revoke {
			err = by.Audit(tx, org.ID, "key.revoked", "the organisation's earlier keys", "")
		}
		return err
	})
	return org, key, err
}

// ChangeOrg changes the organisation that OrgFor returns.
func (r *Registry) ChangeOrg(ctx context.Context, by *Principal, name string, change OrgChange) (*Org, error) {
	org, err := r.OrgFor(ctx, by, name, "update", "organisations")
	if err == nil && (change.Tier != nil || change.Quotas != nil) {
		err = by.Must("update", "quotas", "")
	}
	if err != nil {
		return nil, err
	}
	id := org.ID
	err = r.db.Write(ctx, store.Locks{id, directory.Lock}, func(tx *store.Tx) (err error) {
		if org, err = r.org(tx, id); err != nil {
			return err
		}
		wasVerified := org.Verified()
		if err := change.apply(org); err != nil {
			return err
		}
		err = tx.Do(`UPDATE orgs SET name = $2, contact_email = $3, country_code = $4, tier = $5, quotas = $6 WHERE id = $1`,
			id, org.Name, org.ContactEmail, org.CountryCode, org.Tier, org.Quotas)
		if err == nil && (change.Tier != nil || change.Quotas != nil) {
			err = by.Audit(tx, id, "organisation.quotas_changed", org.Slug, fmt.Sprintf("tier %d, %s", org.Tier, codec.Must(org.Quotas.V)))
		}
		if err != nil || org.Verified() == wasVerified {
			return err
		}
		return r.relistAll(tx, id)
	})
	return org, err
}

func (c *OrgChange) apply(org *Org) error {
	if c.Slug != nil && !strings.EqualFold(strings.TrimSpace(*c.Slug), org.Slug) {
		return fault.Conflict.New("slug_immutable", "the slug is part of every handle, so it stays %s", org.Slug)
	}
	for field, value := range map[*string]*string{&org.Name: c.Name, &org.ContactEmail: c.ContactEmail, &org.CountryCode: c.CountryCode} {
		if value != nil {
			*field = strings.TrimSpace(*value)
		}
	}
	if c.Tier != nil {
		org.Tier = *c.Tier
	}
	quotas := map[Quota]int64{}
	maps.Copy(quotas, org.Quotas.V)
	for q, limit := range c.Quotas {
		if _, known := tiers[q]; !known || (limit != nil && *limit < unlimited) {
			return fault.InvalidField("quotas", "takes a limit from 0, or -1 for none, for each of %v", slices.Sorted(maps.Keys(tiers)))
		}
		if delete(quotas, q); limit != nil {
			quotas[q] = *limit
		}
	}
	switch org.Quotas.V, org.CountryCode = quotas, strings.ToUpper(org.CountryCode); {
	case org.Name == "":
		return fault.InvalidField("name", "must not be empty")
	case !countrySyntax.MatchString(org.CountryCode):
		return fault.InvalidField("country_code", "must be two letters, such as DE")
	case org.Tier < 0 || org.Tier > topTier:
		return fault.InvalidField("trust_tier", "must be from 0 to 3")
	case org.ContactEmail != "":
		return checkEmail("contact_email", org.ContactEmail)
	}
	return nil
}
