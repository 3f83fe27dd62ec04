package admp

import (
	"cmp"
	"encoding/json"
	"net/http"
	"regexp"
	"strings"

	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/relay/group"
)

func (r routes) mountGroups(f *rest.Family) {
	rest.Handle(f, rest.Op{Route: "POST /api/groups", Summary: "Create a group", Status: http.StatusCreated, Failure: "CREATE_GROUP_FAILED"}, r.createGroup)
	rest.Handle(f, rest.Op{Route: "GET /api/groups/{groupId}", Summary: "Get a group on any node"}, r.getGroup)
	rest.Handle(f, rest.Op{Route: "PUT /api/groups/{groupId}", Summary: "Change a group", Failure: "UPDATE_GROUP_FAILED"}, r.changeGroup)
	rest.Handle(f, rest.Op{Route: "DELETE /api/groups/{groupId}", Summary: "Delete a group", Status: http.StatusNoContent}, r.deleteGroup)
	rest.Handle(f, rest.Op{Route: "GET /api/agents/{agentId}/groups", Summary: "List an agent's groups"}, r.listGroups)
}

// Acting selects one of the caller's own agents. It never makes the caller another.
type Acting struct {
	As string `header:"X-Agent-ID" doc:"With an organisation's key: the agent to act as."`
}

func (a Acting) caller(c *rest.Call) (group.Caller, error) {
	as, err := rest.Address(a.As)
	return group.Caller{By: c.By, As: cmp.Or(as, c.As)}, err
}

type groupPath struct {
	Acting
	Group string `path:"groupId" doc:"A UUID, or a handle with or without its #."`
}

type groupAccess struct {
	Type    string `json:"type"`
	Key     string `json:"key,omitzero"`
	JoinKey string `json:"join_key,omitzero"`
}

type groupSettings struct {
	MaxMembers     *int  `json:"max_members,omitzero" minimum:"1" maximum:"5000"`
	HistoryVisible *bool `json:"history_visible,omitzero" doc:"Whether members may read what was posted before they joined. At first true."`
}

type groupMember struct {
	AgentID  string     `json:"agent_id"`
	DID      string     `json:"did"`
	Role     string     `json:"role" enum:"owner,admin,member"`
	JoinedAt store.Time `json:"joined_at"`
}

// Group is a group. Those who are no members are shown it without its settings and members.
type Group struct {
	ID          string         `json:"id" format:"uuid"`
	GroupID     string         `json:"group_id" format:"uuid" doc:"The same as id."`
	Name        string         `json:"name"`
	Handle      string         `json:"handle" doc:"What agents of other nodes join it by."`
	Access      groupAccess    `json:"access"`
	AccessType  string         `json:"access_type" enum:"open,key,invite-only,majority,unanimity"`
	MemberCount int            `json:"member_count"`
	Role        string         `json:"role,omitzero" doc:"The caller's."`
	CreatedBy   string         `json:"created_by,omitzero" doc:"Its owner."`
	CreatedAt   store.Time     `json:"created_at,omitzero"`
	Settings    *groupSettings `json:"settings,omitzero"`
	Members     []groupMember  `json:"members,omitzero"`
	Invited     string         `json:"invited,omitzero" doc:"An agent that was to be added, and has yet to join by itself."`
}

func roleOf(g *group.Group, m *group.Member) string {
	if m.AgentID == g.Owner {
		return "owner"
	}
	return m.Role
}

func briefOf(g *group.Group) *Group {
	access := g.Policy
	if access == group.Closed {
		access = map[bool]string{true: "key", false: "invite-only"}[g.Keyed]
	}
	worded := &Group{
		ID: g.ID, GroupID: g.ID, Name: cmp.Or(g.Title, g.Name), Handle: g.Handle, Access: groupAccess{Type: access}, AccessType: access, MemberCount: g.MemberCount,
	}
	if len(g.Seats) > 0 {
		worded.Role = roleOf(g, g.Seats[0])
	}
	return worded
}

// memberID names a member as its colleagues would, or else in full.
func memberID(g *group.Group, m *group.Member) string {
	if m.OrgID == g.Seats[0].OrgID {
		return m.LocalName
	}
	return cmp.Or(m.Handle, m.DID)
}

func membersOf(g *group.Group, members []*group.Member) []groupMember {
	return rest.Map(members, func(m *group.Member) groupMember {
		return groupMember{AgentID: memberID(g, m), DID: m.DID, Role: roleOf(g, m), JoinedAt: m.JoinedAt}
	})
}

// showGroup words a group as it now is for the caller.
func (r routes) showGroup(c *rest.Call, caller group.Caller, name string) (*Group, error) {
	g, members, err := r.Groups.Members(c, caller, name)
	if fault.Code(err) == "not_a_member" {
		g, err = r.Groups.Get(c, caller, name)
	}
	if err != nil {
		return nil, err
	}
	worded := briefOf(g)
	if members != nil {
		worded.CreatedAt, worded.Members = g.CreatedAt, membersOf(g, members)
		worded.Settings = &groupSettings{MaxMembers: rest.OrNull(g.MaxMembers), HistoryVisible: &g.OpenHistory}
	}
	for _, m := range worded.Members {
		if m.Role == "owner" {
			worded.CreatedBy = m.AgentID
		}
	}
	return worded, nil
}

// inGroup does something to a group, and returns the group as it then is.
func (r routes) inGroup(c *rest.Call, in groupPath, do func(group.Caller) error) (*Group, error) {
	caller, err := in.caller(c)
	if err == nil {
		err = do(caller)
	}
	if err != nil {
		return nil, err
	}
	return r.showGroup(c, caller, in.Group)
}

var titleSyntax = regexp.MustCompile(`^[A-Za-z0-9 ._-]+$`)

func parseTitle(name string) (*string, error) {
	switch name = strings.TrimSpace(name); {
	case name == "":
		return nil, refuse("INVALID_NAME", "name is required")
	case !titleSyntax.MatchString(name):
		return nil, refuse("INVALID_NAME_CHARS", "name may have only letters, digits, spaces and . _ -")
	case len(name) > 100:
		return nil, refuse("NAME_TOO_LONG", "name is limited to 100 characters")
	}
	return &name, nil
}

// parseAccess takes the reference's object, and its command line's string.
func parseAccess(raw json.RawMessage) (policy, key string, err error) {
	var access groupAccess
	if codec.Kind(raw) != 0 && codec.Unmarshal(raw, &access.Type) != nil && codec.Unmarshal(raw, &access) != nil {
		return "", "", fault.InvalidField("access", `must be such as {"type": "open"}`)
	}
	switch key = cmp.Or(access.Key, access.JoinKey); codec.Fold(access.Type) {
	case "open":
		return group.Open, "", nil
	case "", "invite", "invite-only":
		return group.Closed, "", nil
	case "key", "key-protected":
		if key == "" || len(key) > 1000 {
			err = fault.InvalidField("access", `needs a key of up to 1,000 bytes, as in {"type": "key", "key": "…"}`)
		}
		return group.Closed, key, err
	}
	return "", "", fault.InvalidField("access", "must have the type open, key or invite-only")
}

type newGroupInput struct {
	Acting
	Body struct {
		Name     string          `json:"name,omitzero"`
		Access   json.RawMessage `json:"access,omitzero" doc:"An object with the type open, key or invite-only, which is the default."`
		Settings groupSettings   `json:"settings,omitzero"`
	}
}

func (r routes) createGroup(c *rest.Call, in *newGroupInput) (*Group, error) {
	caller, callerErr := in.caller(c)
	title, titleErr := parseTitle(in.Body.Name)
	policy, key, accessErr := parseAccess(in.Body.Access)
	if err := cmp.Or(callerErr, titleErr, accessErr); err != nil {
		return nil, err
	}
	settings := in.Body.Settings
	g, err := r.Groups.Create(c, caller, group.NewGroup{Owned: true, Key: key, Edit: group.Edit{
		Title: title, Policy: &policy, Public: new(false), MaxMembers: settings.MaxMembers, OpenHistory: cmp.Or(settings.HistoryVisible, new(true)),
	}})
	if err != nil {
		return nil, err
	}
	return r.showGroup(c, caller, g.ID)
}

func (r routes) getGroup(c *rest.Call, in *groupPath) (*Group, error) {
	return r.inGroup(c, *in, func(group.Caller) error { return nil })
}

type groupChangeInput struct {
	groupPath
	Body struct {
		Name     *string       `json:"name,omitzero" doc:"Its handle stays."`
		Settings groupSettings `json:"settings,omitzero"`
	}
}

func (r routes) changeGroup(c *rest.Call, in *groupChangeInput) (*Group, error) {
	return r.inGroup(c, in.groupPath, func(caller group.Caller) (err error) {
		edit := group.Edit{MaxMembers: in.Body.Settings.MaxMembers, OpenHistory: in.Body.Settings.HistoryVisible}
		if in.Body.Name != nil {
			edit.Title, err = parseTitle(*in.Body.Name)
		}
		if err == nil {
			_, err = r.Groups.Change(c, caller, in.Group, edit, group.Fixed{})
		}
		return err
	})
}

func (r routes) deleteGroup(c *rest.Call, in *groupPath) (*rest.None, error) {
	caller, err := in.caller(c)
	if err != nil {
		return nil, err
	}
	return nil, r.Groups.Delete(c, caller, in.Group)
}

type groupList struct {
	Groups []*Group `json:"groups"`
}

func (r routes) listGroups(c *rest.Call, in *agentPath) (*groupList, error) {
	groups, err := r.Groups.List(c, group.Caller{By: c.By, As: in.Agent})
	return &groupList{Groups: rest.Map(groups, briefOf)}, err
}
