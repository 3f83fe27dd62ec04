package federation

import (
	"cmp"
	"context"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"
	"github.com/uptrace/bun"

	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/secret"
	"waypost/internal/store"
)

// An issued key lets its holder enrol agents and hand in envelopes that they have signed. With
// a target, it is for that one agent: it enrols it, or once it exists acts as it.
const issued = "issued"

// Credential is an API key. With no Kind it is its agent's own, or else its organisation's. Any Kind but issued is a role.
type Credential struct {
	bun.BaseModel `bun:"table:credentials"`

	ID        string
	Hash      string
	OrgID     string
	AgentID   string
	CreatedAt store.Time

	Kind              string
	Name, Description string
	Prefix            string // the first of its characters
	Tier              int    // of a key with a role
	Target            string // an agent, as its issuer named it
	SingleUse         bool
	Founds            bool // it may add organisations
	UsedAt            store.Time
	ExpiresAt         store.Time
	RevokedAt         store.Time
}

// clientID is the name that goes with the key in OAuth.
func (c *Credential) clientID() string { return cmp.Or(c.AgentID, c.OrgID) }

// String names a key without giving it away.
func (c *Credential) String() string {
	if c.Name == "" {
		return c.Prefix
	}
	return c.Prefix + " (" + c.Name + ")"
}

func (c *Credential) insert(tx *store.Tx, by *Principal, prefix string) (key string, err error) {
	key = secret.New(prefix)
	c.ID, c.Hash, c.Prefix, c.CreatedAt = uuid.NewString(), secret.Hash(key), key[:len(prefix)+8], store.Now()
	return key, cmp.Or(store.Insert(tx, c), by.Audit(tx, c.OrgID, "key.issued", c.String(), cmp.Or(c.Kind, c.AgentID, "the organisation's own")))
}

func (p *Principal) issueKey(tx *store.Tx, orgID, agentID string) (string, error) {
	return (&Credential{OrgID: orgID, AgentID: agentID}).insert(tx, p, "wp_")
}

// NewKey describes a key to issue. Only Name is required.
type NewKey struct {
	Org               string // an id or slug; by default the caller's
	Name, Description string
	Lifetime          time.Duration
	SingleUse         bool
	Target            string
}

var keyNameSyntax = regexp.MustCompile(`^[A-Za-z0-9_-]{1,100}$`)

// issuedRights returns what an issued key would amount to.
func issuedRights(org *Org, spec NewKey) []grant {
	if spec.Target != "" {
		return []grant{{org.ID, []Permission{permit("agents", "create", "impersonate")}}}
	}
	return []grant{{org.ID, []Permission{permit("agents", "create", "list"), permit("organisations", "get")}}}
}

// Issue makes an issued key, and returns it with its secret.
func (r *Registry) Issue(ctx context.Context, by *Principal, spec NewKey) (*Credential, string, error) {
	org, err := r.OrgFor(ctx, by, spec.Org, "create", "keys")
	if err == nil {
		err = by.mustHold(issuedRights(org, spec)...)
	}
	if err != nil {
		return nil, "", err
	}
	c := &Credential{
		OrgID: org.ID, Kind: issued, Name: strings.TrimSpace(spec.Name), Description: spec.Description, SingleUse: spec.SingleUse, Target: strings.TrimSpace(spec.Target),
	}
	if !keyNameSyntax.MatchString(c.Name) {
		return nil, "", fault.Invalid.New("invalid_client_id", "client_id must be 1 to 100 letters, digits, hyphens and underscores")
	}
	c.Founds = org.Home && c.Target == "" && !c.SingleUse && by.mustHold(grant{"", everything}) == nil
	if c.Target != "" {
		if _, err := ParseAddress(c.Target); err != nil {
			return nil, "", err
		}
	}
	if spec.Lifetime != 0 {
		c.ExpiresAt = store.Now().Add(spec.Lifetime)
	}
	var key string
	err = r.db.Write(ctx, nil, func(tx *store.Tx) (err error) {
		key, err = c.insert(tx, by, "admp_")
		return err
	})
	return c, key, err
}

// IssuedKeys returns the issued keys that the caller administers, oldest first.
func (r *Registry) IssuedKeys(ctx context.Context, by *Principal) ([]*Credential, error) {
	if _, err := by.Scopes("list", "keys"); err != nil {
		return nil, err
	}
	keys, err := store.All[Credential](r.db.Read(ctx), `WHERE kind = $1 ORDER BY created_at, id`, issued)
	return slices.DeleteFunc(keys, func(c *Credential) bool { return !by.May("list", "keys", c.OrgID) }), err
}

// RevokeKey ends an issued key, or one with a role. Doing so again is no error.
func (r *Registry) RevokeKey(ctx context.Context, by *Principal, id string) error {
	if _, err := by.Scopes("delete", "keys"); err != nil {
		return err
	}
	return r.db.Write(ctx, nil, func(tx *store.Tx) error {
		c, err := store.Maybe[Credential](tx, `WHERE id = $1 AND kind <> ''`, codec.Fold(id))
		if c == nil || !by.May("delete", "keys", c.OrgID) {
			return cmp.Or[error](err, fault.NotFound.New("key_not_found", "there is no key %.60q", id))
		}
		if err := by.mustHold(grant{c.OrgID, keyRoles[c.Kind]}); err != nil || c.RevokedAt != 0 {
			return err
		}
		return cmp.Or(tx.Do(`UPDATE credentials SET revoked_at = $2 WHERE id = $1`, c.ID, store.Now()), by.Audit(tx, c.OrgID, "key.revoked", c.String(), ""))
	})
}

func usedUp() error {
	return fault.Forbidden.New("enrollment_token_used", "this single-use key has been used")
}

func (c *Credential) outOfScope() error {
	return fault.Forbidden.New("enrollment_token_scope", "this key is only for the agent %s", c.Target)
}

// reaches reports whether an issued key counts in an organisation: its own, or one that was made with it.
func (c *Credential) reaches(org *Org) bool { return org.ID == c.OrgID || org.MadeWith == c.ID }

func (c *Credential) isFor(agent *Agent) bool {
	target, _ := ParseAddress(c.Target)
	return agent.OrgID == c.OrgID && target.Denotes(agent)
}

// spend uses up a single-use key. It may be called again within the same request.
func (p *Principal) spend(tx *store.Tx) error {
	if p.issued == nil || !p.issued.SingleUse || p.spent {
		return nil
	}
	fresh, err := tx.Exec(`UPDATE credentials SET used_at = $2 WHERE id = $1 AND used_at = 0`, p.issued.ID, store.Now())
	if err == nil && fresh == 0 {
		err = usedUp()
	}
	tx.AfterCommit(func() { p.spent = true })
	return err
}

func (r *Registry) spend(ctx context.Context, by *Principal) error {
	if by.issued == nil || !by.issued.SingleUse || by.spent {
		return nil
	}
	return r.db.Write(ctx, store.Locks{by.issued.ID}, by.spend)
}

// assumeTarget has the holder of a lasting key with a target become that agent, if it exists.
func (r *Registry) assumeTarget(ctx context.Context, by *Principal) error {
	if by.issued.Target == "" || by.issued.SingleUse {
		return nil
	}
	agent, err := r.assume(ctx, by, Address{})
	if agent != nil {
		return agent.mustBeActive()
	} else if fault.Is(err, fault.Forbidden) {
		return nil
	}
	return err
}

// assume has the holder of a key with a target become that agent, for the rest of the request.
func (r *Registry) assume(ctx context.Context, by *Principal, address Address) (*Agent, error) {
	if address.own() {
		address, _ = ParseAddress(by.issued.Target)
	}
	agent, err := r.Find(ctx, address, by.issued.OrgID)
	if err != nil && !fault.Is(err, fault.NotFound) {
		return nil, err
	}
	if agent == nil || !by.issued.isFor(agent) {
		return nil, by.issued.outOfScope()
	}
	if err := r.spend(ctx, by); err != nil {
		return nil, err
	}
	by.become(agent)
	return agent, nil
}

// Carries reports whether the caller has an issued key that counts for any of some agents, and so may follow their messages' progress.
func (r *Registry) Carries(ctx context.Context, by *Principal, agents ...*Agent) (bool, error) {
	for _, agent := range agents {
		if key := by.issued; key == nil || !agent.Local() || (key.Target != "" && !key.isFor(agent)) || by.Owns(agent) {
			continue
		}
		if org, err := r.Org(ctx, agent.OrgID); err == nil && by.issued.reaches(org) {
			return true, r.spend(ctx, by)
		}
	}
	return false, nil
}

// Sender is ActAs for sending. An issued key sends as any local agent whose own signature is
// on the message; if sealed says that there is one, the caller must verify it.
func (r *Registry) Sender(ctx context.Context, by *Principal, address Address, sealed bool) (*Agent, error) {
	if by.issued == nil || by.issued.Target != "" {
		return r.ActAs(ctx, by, address)
	}
	agent, err := r.Find(ctx, address, by.OrgID())
	if !sealed || fault.Is(err, fault.NotFound) || (err == nil && (!agent.Local() || agent.RevokedAt != 0 || (!by.founds() && by.OrgID() != agent.OrgID))) {
		return nil, fault.Forbidden.New("seal_invalid", "an issued key sends only an envelope that its from, an agent of the key's organisation, has signed")
	}
	if err == nil {
		err = agent.mustBeActive()
	}
	if err == nil {
		err = r.spend(ctx, by)
	}
	return agent, err
}
