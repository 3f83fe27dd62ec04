package group

import (
	"cmp"
	"fmt"
	"slices"

	"waypost/federation"
	"waypost/federation/directory"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/relay"
	"waypost/relay/internal/home"
)

// The actions of proposals.
const (
	actJoin   = "join"
	actInvite = "invite"
	actVote   = "vote"
	actRemove = "remove"
	actRole   = "role"
	actEdit   = "edit"
	actDelete = "delete"
	actPost   = "post"
)

// rules is the home.Kind of groups.
type rules struct{ *Groups }

// decision is one proposal before the group's home.
type decision struct {
	*home.Change
	groups   *Groups
	proposal *home.Proposal
	settings Settings
	author   *home.Member // nil if it is no member
}

func (r rules) Decide(c *home.Change, p *home.Proposal) (any, error) {
	author, err := home.MemberOf(c.Tx, c.Thing.ID, p.Author.ID)
	if err != nil {
		return nil, err
	}
	d := &decision{Change: c, groups: r.Groups, proposal: p, settings: settingsOf(c.Thing), author: author}
	if p.Action == actJoin {
		return with(d, d.join)
	}
	if author == nil {
		return nil, notAMember("#" + c.Thing.Handle)
	}
	switch p.Action {
	case actPost:
		return with(d, d.post)
	case actInvite:
		return with(d, d.invite)
	case actVote:
		return with(d, d.vote)
	case actRemove:
		return with(d, d.remove)
	case actRole:
		return with(d, d.setRole)
	case actEdit:
		return with(d, d.edit)
	case actDelete:
		if err := d.mustBeAdmin(); err != nil {
			return nil, err
		}
		if owner := d.settings.Owner; owner != "" && owner != author.AgentID {
			return nil, fault.Forbidden.New("owner_required", "only its owner can delete #%s", c.Thing.Handle)
		}
		return nil, end(c)
	}
	return nil, fault.Invalid.New("unknown_action", "a group has no action %.40q", p.Action)
}

// with decodes a proposal's body for its action.
func with[T any](d *decision, act func(*T) (any, error)) (any, error) {
	body := new(T)
	if err := codec.Unmarshal(d.proposal.Body, body); err != nil {
		return nil, err
	}
	return act(body)
}

func (d *decision) mustBeAdmin() error {
	if d.author.Role != admin {
		return fault.Forbidden.New("admin_required", "this needs an administrator of #%s", d.Thing.Handle)
	}
	return nil
}

func (d *decision) post(speech *relay.Speech) (any, error) {
	d.Announce(d.proposal)
	return nil, speech.Check()
}

func (d *decision) edit(e *Edit) (any, error) {
	settings, err := e.apply(d.settings)
	if err = cmp.Or(d.mustBeAdmin(), err); err != nil {
		return nil, err
	}
	return nil, setSettings(d.Change, settings)
}

func setSettings(c *home.Change, s Settings) error {
	if c.SetProfile(s); !s.Public {
		return directory.Withdraw(c.Tx, c.Thing.ID)
	}
	g := groupOf(c.Thing)
	return directory.Put(c.Tx, g.ID, g.OrgID, &directory.Listing{Kind: Listings, Name: g.Name, Alias: s.Title, Description: s.Description, CreatedAt: g.CreatedAt})
}

func end(c *home.Change) error {
	c.End()
	return directory.Withdraw(c.Tx, c.Thing.ID)
}

// about is the body of an action on another member.
type about struct {
	AgentID string `json:"agent_id"`
	Role    string `json:"role,omitzero"`
}

// subject returns the member that an action is about, if the group would still have an administrator without it.
func (d *decision) subject(a *about) (*home.Member, error) {
	m, err := home.MemberOf(d.Tx, d.Thing.ID, a.AgentID)
	if m == nil {
		return nil, cmp.Or[error](err, fault.NotFound.New("member_not_found", "#%s has no such member", d.Thing.Handle))
	}
	if m.AgentID == d.settings.Owner && a.Role != admin {
		return nil, fault.Forbidden.New("owner_stays", "the owner of #%s cannot leave or be removed; it can delete the group", d.Thing.Handle)
	}
	others, err := store.Exists(d.Tx, `SELECT 1 FROM members WHERE thing_id = $1 AND role = 'admin' AND agent_id <> $2`, d.Thing.ID, m.AgentID)
	if err == nil && !others && a.Role != admin {
		err = fault.Unprocessable.New("last_admin", "the last administrator cannot be removed; make another member one first, or delete the group")
	}
	return m, err
}

func (d *decision) remove(a *about) (any, error) {
	if err := d.mustBeAdmin(); err != nil && a.AgentID != d.author.AgentID {
		return nil, err
	}
	m, err := d.subject(&about{AgentID: a.AgentID})
	if err != nil {
		return nil, err
	}
	return nil, rules{d.groups}.Depart(d.Change, m)
}

func checkRole(role string) error {
	if role != admin && role != member {
		return fault.InvalidField("role", "must be admin or member")
	}
	return nil
}

func (d *decision) setRole(a *about) (any, error) {
	if err := cmp.Or(checkRole(a.Role), d.mustBeAdmin()); err != nil {
		return nil, err
	}
	m, err := d.subject(a)
	if err != nil {
		return nil, err
	}
	return nil, d.SetRole(m, a.Role)
}

// Depart leaves the group in order: with an administrator, and with the votes decided that now can be.
func (rules) Depart(c *home.Change, m *home.Member) error {
	if err := c.Unseat(m); err != nil {
		return err
	}
	members, err := home.Members(c.Tx, c.Thing.ID)
	switch {
	case err != nil:
		return err
	case len(members) == 0:
		return end(c)
	}
	heir := members[max(slices.IndexFunc(members, func(m *home.Member) bool { return m.Role == admin }), 0)]
	if heir.Role != admin {
		err = c.SetRole(heir, admin)
	}
	if settings := settingsOf(c.Thing); settings.Owner == m.AgentID {
		settings.Owner = heir.AgentID
		c.SetProfile(settings)
	}
	all, listErr := requestsOf(c.Tx, c.Thing.ID)
	for _, r := range all {
		switch {
		case r.Status == Pending:
			err = cmp.Or(err, r.settle(c))
		case r.Status == Invited && r.InvitedBy == m.AgentID:
			err = cmp.Or(err, r.resolve(c, Expired), c.Retract(r.AgentID)) // or it could let itself back in through a friend
		}
	}
	return cmp.Or(err, listErr)
}

// Expects takes only an administrator's or a local agent's word, or any guest of an open group could wave others past approval.
func (rules) Expects(db store.Reader, t *home.Thing, agentID string) (bool, error) {
	r, err := requestOf(db, t.ID, agentID)
	if !r.live() || r.Status != Invited {
		return false, err
	}
	inviter, err := home.MemberOf(db, t.ID, r.InvitedBy)
	return inviter != nil && (inviter.Role == admin || inviter.Node == ""), err
}

func (rules) Show(db store.Reader, t *home.Thing, agentID string) (any, error) {
	m, memberErr := home.MemberOf(db, t.ID, agentID)
	r, requestErr := requestOf(db, t.ID, agentID)
	settings := settingsOf(t)
	if err := cmp.Or(memberErr, requestErr); err != nil || (!settings.open() && m == nil && !r.live()) {
		return nil, err
	}
	members, err := countMembers(db, t.ID)
	return glimpse{Members: members}, err
}

func (rules) Terms(t *home.Thing) any {
	terms := settingsOf(t)
	terms.Description, terms.Title, terms.Owner = "", "", ""
	return terms
}

func (rules) Binding(t *home.Thing) string { return fmt.Sprint("isolated: ", settingsOf(t).Isolated) }

func (rules) Quote(p *home.Proposal, fromHome []byte) []byte {
	var signed note
	_ = codec.Unmarshal(p.Body, &signed) // without one, the invitation has no message
	r := decodeRequest(fromHome)
	r.Message = signed.Message
	return codec.Must(r)
}

// othersOf returns one of an agent's groups other than the given one, if it has any.
func othersOf(db store.Reader, agentID, groupID string) ([]string, error) {
	return store.Values[string](db, `SELECT id FROM members JOIN things ON id = thing_id WHERE agent_id = $1 AND id <> $2 AND kind = 'group' LIMIT 1`, agentID, groupID)
}

// conflict says why a local agent cannot be in a group because of the others that it is in.
func conflict(db store.Reader, t *home.Thing, agent *federation.Agent) (refusal, err error) {
	others, err := othersOf(db, agent.ID, t.ID)
	if len(others) == 0 || (!agent.Isolated && !settingsOf(t).Isolated) {
		return nil, err
	}
	return fault.Conflict.New("isolation_conflict", "%s is in another group, and a member of an isolated group can be in no other", agent), nil
}

func (rules) Seat(tx *store.Tx, t *home.Thing, agent *federation.Agent) (refusal, err error) {
	if refusal, err = conflict(tx, t, agent); refusal != nil || err != nil {
		return refusal, err
	}
	return nil, federation.Isolate(tx, agent.ID, settingsOf(t).Isolated)
}

// Unseat need not ask which group it is: an isolated agent has only one.
func (rules) Unseat(tx *store.Tx, _ *home.Thing, agentID string) error {
	return federation.Isolate(tx, agentID, false)
}

// Copied has nothing to do: a group is read from the copy itself.
func (rules) Copied(*store.Tx, *home.Thing) error { return nil }

// Hear takes only a post, whatever else of the author's a home might pass on.
func (r rules) Hear(tx *store.Tx, t *home.Thing, p *home.Proposal, members []*home.Member) error {
	var speech relay.Speech
	if p.Action != actPost || codec.Unmarshal(p.Body, &speech) != nil || speech.Check() != nil {
		return nil
	}
	readers := make([]string, len(members))
	for i, m := range members {
		readers[i] = m.AgentID
	}
	return r.broadcasts.Spread(tx, groupOf(t).forum(), p.Author, p.ID, store.At(p.At), &speech, readers)
}
