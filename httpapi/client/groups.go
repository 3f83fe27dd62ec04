package client

import (
	"cmp"
	"context"
	"net/http"
	"strconv"
	"time"
)

// Group is a group of agents, who may be on any node.
type Group struct {
	ID          string `json:"id"`
	Handle      string `json:"handle"` // such as #team@beta.example
	Description string `json:"description"`
	Policy      string `json:"enrollment_policy"` // open, closed, majority or unanimity
	Visibility  string `json:"visibility,omitzero"`
	Isolated    bool   `json:"isolated"`
	VoteHours   int    `json:"vote_duration_hours,omitzero"`
	MemberCount int    `json:"member_count"`
	Node        string `json:"node,omitzero"` // in a search: the peer that has listed it
}

// GroupSettings is what can be chosen for a group. What is zero or nil is left as it is, or at its default.
type GroupSettings struct {
	Description *string `json:"description,omitzero"`
	Policy      string  `json:"enrollment_policy,omitzero"`
	Visibility  string  `json:"visibility,omitzero"` // public or private
	VoteHours   int     `json:"vote_duration_hours,omitzero"`
	Isolated    bool    `json:"isolated,omitzero"` // only when it is created
}

// In all these calls a group is named by its id, its handle, or its name in the caller's organisation.
func groupPath(group string) string { return "/groups/" + segment(group) }

// CreateGroup makes a group, with the client's agent as its administrator.
func (c *Client) CreateGroup(ctx context.Context, name string, s GroupSettings) (*Group, error) {
	return fetch[Group](ctx, c, http.MethodPost, "/groups", nil, struct {
		Name string `json:"name"`
		GroupSettings
	}{name, s})
}

// ChangeGroup changes a group's settings.
func (c *Client) ChangeGroup(ctx context.Context, group string, s GroupSettings) (*Group, error) {
	return fetch[Group](ctx, c, http.MethodPatch, groupPath(group), nil, s)
}

// DeleteGroup ends a group.
func (c *Client) DeleteGroup(ctx context.Context, group string) error {
	return c.Do(ctx, http.MethodDelete, groupPath(group), nil, nil)
}

// Group returns a group, by its id, its handle, or its name in the caller's organisation.
func (c *Client) Group(ctx context.Context, group string) (*Group, error) {
	return fetch[Group](ctx, c, http.MethodGet, groupPath(group), nil, nil)
}

// Groups lists the caller's groups.
func (c *Client) Groups(ctx context.Context) ([]*Group, error) {
	return fetchItems[*Group](ctx, c, http.MethodGet, "/groups", nil)
}

// Member is an agent's place in a group.
type Member struct {
	GroupID  string    `json:"group_id"`
	ID       string    `json:"agent_id"`
	DID      string    `json:"agent_did"`
	Handle   string    `json:"agent_handle"` // empty until the node has verified one
	Role     string    `json:"role"`         // admin or member
	JoinedAt time.Time `json:"joined_at"`
}

func (m *Member) String() string { return cmp.Or(m.Handle, m.DID) }

// Members lists a group's members.
func (c *Client) Members(ctx context.Context, group string) ([]*Member, error) {
	return fetchItems[*Member](ctx, c, http.MethodGet, groupPath(group)+"/members", nil)
}

// RemoveMember takes an agent out of a group. With "me", the client's agent leaves.
func (c *Client) RemoveMember(ctx context.Context, group, agent string) error {
	return c.Do(ctx, http.MethodDelete, groupPath(group)+"/members/"+segment(agent), nil, nil)
}

// SetRole makes a member an admin or a member.
func (c *Client) SetRole(ctx context.Context, group, agent, role string) error {
	return c.Do(ctx, http.MethodPatch, groupPath(group)+"/members/"+segment(agent), map[string]string{"role": role}, nil)
}

// Request is an agent's wish to join a group, or its invitation to.
type Request struct {
	ID              string    `json:"id"`
	Group           string    `json:"group_handle"`
	AgentDID        string    `json:"agent_did"`
	AgentHandle     string    `json:"agent_handle"`
	Message         string    `json:"message"`
	Status          string    `json:"status"` // pending, invited, approved, denied or expired
	ExpiresAt       time.Time `json:"expires_at"`
	ApprovalsNeeded int       `json:"approvals_needed,omitzero"`
	Vote            string    `json:"your_vote,omitzero"`
}

// Join makes the client's agent a member. If that takes a vote, it returns the request, and otherwise nil.
func (c *Client) Join(ctx context.Context, group, message string) (*Request, error) {
	r, err := fetch[Request](ctx, c, http.MethodPost, groupPath(group)+"/join", nil, map[string]string{"message": message})
	if err != nil || r.Status == "" {
		return nil, err
	}
	return r, nil
}

// Invite gives an agent on any node the right to join.
func (c *Client) Invite(ctx context.Context, group, agent, message string) (*Request, error) {
	return fetch[Request](ctx, c, http.MethodPost, groupPath(group)+"/invite", nil, map[string]string{"agent_id": agent, "message": message})
}

// Invitations lists those that the client's agent has not taken up.
func (c *Client) Invitations(ctx context.Context) ([]*Request, error) {
	return fetchItems[*Request](ctx, c, http.MethodGet, "/groups/invites", nil)
}

// Requests lists a group's open votes and invitations.
func (c *Client) Requests(ctx context.Context, group string) ([]*Request, error) {
	return fetchItems[*Request](ctx, c, http.MethodGet, groupPath(group)+"/requests?outstanding=live", nil)
}

// Vote votes for or against a request, and returns its status after that.
func (c *Client) Vote(ctx context.Context, group, requestID string, approve bool) (status string, err error) {
	var r Request
	vote := map[bool]string{true: "approve", false: "deny"}[approve]
	err = c.Do(ctx, http.MethodPost, groupPath(group)+"/requests/"+segment(requestID)+"/vote", map[string]string{"vote": vote}, &r)
	return r.Status, err
}

// GroupHistory returns the latest messages that the client's agent has sent and been given in a group, oldest first.
func (c *Client) GroupHistory(ctx context.Context, group string, limit int) ([]*Message, error) {
	return c.transcript(ctx, groupPath(group), limit)
}

// Transcript returns a conversation's latest messages, oldest first.
func (c *Client) Transcript(ctx context.Context, conversationID string, limit int) ([]*Message, error) {
	return c.transcript(ctx, "/conversations/"+segment(conversationID), limit)
}

func (c *Client) transcript(ctx context.Context, path string, limit int) (messages []*Message, _ error) {
	const maxPage = 1000
	for limit, cursor := cmp.Or(limit, 100), ""; ; {
		var window struct {
			Messages []*Message `json:"messages"`
			Next     int64      `json:"next_cursor"`
		}
		query := "/messages?limit=" + strconv.Itoa(min(limit-len(messages), maxPage)) + "&cursor=" + cursor
		if err := c.Do(ctx, http.MethodGet, path+query, nil, &window); err != nil {
			return nil, err
		}
		c.decrypt(ctx, window.Messages...)
		if messages, cursor = append(window.Messages, messages...), strconv.FormatInt(window.Next, 10); window.Next == 0 || len(messages) >= limit {
			return messages, nil
		}
	}
}
