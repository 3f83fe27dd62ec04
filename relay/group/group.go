// Package group has the rules of groups, whose members may be on any node.
//
// A group's home is the node of the organisation that made it. The home decides who is a
// member and orders what is posted; every node with members keeps a copy to read from.
package group

import (
	"cmp"
	"context"
	"regexp"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/google/uuid"

	"waypost/did"
	"waypost/federation"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/relay"
	"waypost/relay/internal/home"
)

// Listings is the kind of the directory's listings of groups.
const Listings = kind

const (
	kind           = relay.GroupKind
	maxVoteHours   = 72
	maxDescription = 2000
)

// The enrolment policies.
const (
	Open      = "open"
	Closed    = "closed"
	Majority  = "majority"
	Unanimity = "unanimity"
)

// The roles.
const (
	admin  = "admin"
	member = "member"
)

// Settings is what a group's administrators decide.
type Settings struct {
	Description string `json:"description"`
	Policy      string `json:"enrollment_policy"`
	Public      bool   `json:"public"`
	Isolated    bool   `json:"isolated"` // its members deal with no one else; this never changes
	VoteHours   int    `json:"vote_duration_hours"`
}

func (s *Settings) check() error {
	switch {
	case s.Policy != Open && s.Policy != Closed && s.Policy != Majority && s.Policy != Unanimity:
		return fault.InvalidField("enrollment_policy", "must be open, closed, majority or unanimity")
	case s.VoteHours < 1 || s.VoteHours > maxVoteHours:
		return fault.InvalidField("vote_duration_hours", "must be from 1 to 72")
	case utf8.RuneCountInString(s.Description) > maxDescription:
		return fault.InvalidField("description", "is limited to 2,000 characters")
	}
	return nil
}

func (s *Settings) voteTime() time.Duration { return time.Duration(s.VoteHours) * time.Hour }

func settingsOf(t *home.Thing) (s Settings) {
	_ = codec.Unmarshal(t.Profile, &s) // what another node's profile lacks is left at its zero value
	return s
}

// Group is a group as one caller sees it.
type Group struct {
	ID, Name, Handle string // the handle is #name@domain
	OrgID            string // set if its home is here
	CreatedAt        store.Time
	Settings
	MemberCount int
	// Seats is those of the caller's agents that are members, administrators first.
	Seats []*Member

	thing *home.Thing
}

func groupOf(t *home.Thing) *Group {
	name, _, _ := strings.Cut(t.Handle, "@")
	return &Group{ID: t.ID, Name: name, Handle: "#" + t.Handle, OrgID: t.OrgID, CreatedAt: t.CreatedAt, Settings: settingsOf(t), thing: t}
}

func (g *Group) forum() relay.Forum { return relay.Forum{ID: g.ID, Handle: g.Handle} }

// Member is an agent's place in a group.
type Member struct {
	AgentID  string
	DID      string `bun:"did"`
	Handle   string // if this node has verified one
	OrgID    string // if it is a local agent
	Role     string // admin or member
	JoinedAt store.Time
}

// Groups serves this node's callers.
type Groups struct {
	db         *store.DB
	registry   *federation.Registry
	homes      *home.Homes
	broadcasts *relay.Broadcasts
}

// New returns the groups of a relay. Call it before the node serves.
func New(db *store.DB, registry *federation.Registry, r *relay.Relay) *Groups {
	gs := &Groups{db: db, registry: registry, homes: r.Homes, broadcasts: r.Broadcasts}
	r.Homes.Serve(kind, rules{gs})
	registry.Measure(federation.MaxGroups, func(db store.Reader, orgID string) (int64, error) {
		return store.Value[int64](db, `SELECT COUNT(*) FROM things WHERE org_id = $1 AND kind = $2`, orgID, kind)
	})
	registry.Holdings().Add(exports()...)
	return gs
}

// Caller is who asks, and which of its agents it has chosen, if any.
type Caller struct {
	By *federation.Principal
	As federation.Address
}

// agent returns the agent that the caller acts as where no membership decides.
func (gs *Groups) agent(ctx context.Context, c Caller) (*federation.Agent, error) {
	agent, err := gs.registry.ActAs(ctx, c.By, c.As)
	if err == nil && !agent.Local() {
		return nil, fault.Forbidden.New("not_your_agent", "%s takes part in groups through its own node", agent)
	}
	return agent, err
}

var nameSyntax = regexp.MustCompile(`^[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?$`)

// IsHandle reports whether text has the form of a group's handle, and not an agent's.
func IsHandle(text string) bool { return strings.HasPrefix(strings.TrimSpace(text), "#") }

// parse returns the id or handle that some text means: a UUID, #name@domain, or #name in the caller's organisation.
func (gs *Groups) parse(ctx context.Context, c Caller, text string) (string, error) {
	s := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "#")
	if id, err := uuid.Parse(s); err == nil && id.String() == s && !IsHandle(text) {
		return s, nil
	}
	name, domain, qualified := strings.Cut(s, "@")
	host, err := did.ParseHost(domain)
	switch {
	case !nameSyntax.MatchString(name) || (qualified && err != nil):
		return "", fault.Invalid.New("invalid_address", "%.120q does not name a group: use a handle such as #team@beta.example, or a UUID", text)
	case qualified:
		return name + "@" + host.String(), nil
	}
	return gs.registry.HandleIn(ctx, c.By.OrgID(), name)
}

// NewGroup describes a group to create. Only Name is required.
type NewGroup struct {
	Name string
	Edit
	Isolated bool
}

// Edit changes a group's settings. What is nil stays as it is.
type Edit struct {
	Description *string `json:"description,omitzero"`
	Policy      *string `json:"enrollment_policy,omitzero"`
	Public      *bool   `json:"public,omitzero"`
	VoteHours   *int    `json:"vote_duration_hours,omitzero"`
}

func (e *Edit) apply(s Settings) (Settings, error) {
	s.Description, s.Policy = *cmp.Or(e.Description, &s.Description), *cmp.Or(e.Policy, &s.Policy)
	s.Public, s.VoteHours = *cmp.Or(e.Public, &s.Public), *cmp.Or(e.VoteHours, &s.VoteHours)
	return s, s.check()
}

// Create makes a group in the caller's organisation, with its agent as the administrator.
func (gs *Groups) Create(ctx context.Context, c Caller, spec NewGroup) (*Group, error) {
	name := strings.TrimPrefix(strings.ToLower(strings.TrimSpace(spec.Name)), "#")
	if !nameSyntax.MatchString(name) {
		return nil, fault.InvalidField("name", "must be 1 to 63 letters, digits and inner hyphens")
	}
	settings, err := spec.apply(Settings{Policy: Closed, Public: spec.Policy != nil && *spec.Policy == Open, Isolated: spec.Isolated, VoteHours: maxVoteHours})
	if err != nil {
		return nil, err
	}
	founder, err := gs.agent(ctx, c)
	if err != nil {
		return nil, err
	}
	t, err := gs.homes.Found(ctx, founder, kind, name, func(change *home.Change) error {
		if err := setSettings(change, settings); err != nil {
			return err
		}
		_, refusal, err := change.Seat(founder.Web(), "", admin)
		return cmp.Or(err, refusal)
	}, func(tx *store.Tx) error {
		return gs.registry.MustHaveRoom(tx, founder.OrgID, federation.MaxGroups, nil)
	})
	if err != nil {
		return nil, err
	}
	return gs.view(ctx, Caller{By: c.By}, t)
}
