package rine

import (
	"net/http"
	"strings"

	"waypost/httpapi/internal/rest"
	"waypost/internal/fault"
	"waypost/relay/group"
)

func (r routes) mountEnrolment(f *rest.Family) {
	rest.Handle(f, rest.Op{
		Route: "POST /groups/{id}/join", Summary: "Join a group: 200 with the membership, or 202 with the request to be voted on", Also: []int{http.StatusAccepted},
	}, r.join)
	rest.Handle(f, rest.Op{Route: "POST /groups/{id}/invite", Summary: "Give agents on any node the right to join", Status: http.StatusCreated}, r.invite)
	rest.Handle(f, rest.Op{Route: "GET /groups/invites", Summary: "List the caller's invitations"}, r.invitations)
	rest.Handle(f, rest.Op{Route: "GET /groups/{id}/requests", Summary: "List a group's requests to join"}, r.requests)
	rest.Handle(f, rest.Op{Route: "POST /groups/{id}/requests/{request_id}/vote", Summary: "Vote on a request"}, r.vote)
}

type request struct {
	ID          string  `json:"id" format:"uuid"`
	GroupID     string  `json:"group_id" format:"uuid"`
	GroupHandle string  `json:"group_handle"`
	GroupName   string  `json:"group_name"`
	AgentID     string  `json:"agent_id" format:"uuid"`
	AgentDID    string  `json:"agent_did"`
	AgentHandle *string `json:"agent_handle"`
	InvitedBy   *string `json:"invited_by"`
	Message     *string `json:"message"`
	Status      string  `json:"status" enum:"pending,invited,approved,denied,expired"`
	CreatedAt   string  `json:"created_at" format:"date-time"`
	ExpiresAt   string  `json:"expires_at" format:"date-time"`
	ResolvedAt  *string `json:"resolved_at" format:"date-time"`

	Voters          *int    `json:"electorate_size,omitzero"`
	Approvals       *int    `json:"approvals,omitzero"`
	Denials         *int    `json:"denials,omitzero"`
	ApprovalsNeeded *int    `json:"approvals_needed,omitzero" doc:"How many more."`
	DenialsNeeded   *int    `json:"denials_needed,omitzero" doc:"How many more."`
	MayVote         *bool   `json:"you_may_vote,omitzero"`
	Vote            *string `json:"your_vote,omitzero"`
}

func requestOf(r *group.Request) *request {
	name, _, _ := strings.Cut(strings.TrimPrefix(r.GroupHandle, "#"), "@")
	worded := &request{
		ID: r.ID, GroupID: r.GroupID, GroupHandle: r.GroupHandle, GroupName: name, AgentID: r.AgentID, AgentDID: r.Agent.String(),
		AgentHandle: rest.OrNull(r.AgentHandle), InvitedBy: rest.OrNull(r.InvitedBy), Message: rest.OrNull(r.Message), Status: r.Status,
		CreatedAt: r.CreatedAt.String(), ExpiresAt: r.ExpiresAt.String(), ResolvedAt: rest.At(r.ResolvedAt),
	}
	if t := r.Tally; t != nil {
		approvals, denials := t.Needed()
		worded.Voters, worded.Approvals, worded.Denials, worded.MayVote, worded.Vote = &t.Voters, &t.Approvals, &t.Denials, &t.MayVote, rest.OrNull(t.Vote)
		worded.ApprovalsNeeded, worded.DenialsNeeded = new(approvals-t.Approvals), new(denials-t.Denials)
	}
	return worded
}

type joinInput struct {
	groupPath
	Body struct {
		Message string `json:"message,omitzero" maxLength:"1000" doc:"For the voters."`
		Key     string `json:"key,omitzero" maxLength:"1000" doc:"For a group that has one."`
	}
}

func (r routes) join(c *rest.Call, in *joinInput) (*any, error) {
	g, joined, pending, err := r.Groups.Join(c, caller(c), in.Group, group.Application{Message: in.Body.Message, Key: in.Body.Key})
	switch {
	case err != nil:
		return nil, err
	case pending != nil:
		c.Status = http.StatusAccepted
		return new(any(requestOf(pending))), nil
	}
	return new(any(memberOf(c, g, joined))), nil
}

// Report says what became of inviting several agents.
type Report struct {
	Invited int           `json:"invited"`
	Skipped int           `json:"skipped"`
	Entries []reportEntry `json:"entries"`
}

type reportEntry struct {
	AgentID string  `json:"agent_id"`
	Status  string  `json:"status" enum:"invited,skipped"`
	Reason  *string `json:"reason"`
}

func reportOf(invitations []group.Invitation) *Report {
	report := new(Report)
	for _, i := range invitations {
		status, count := group.Invited, &report.Invited
		if i.Request == nil {
			status, count = "skipped", &report.Skipped
		}
		*count++
		report.Entries = append(report.Entries, reportEntry{AgentID: i.AgentID, Status: status, Reason: rest.OrNull(i.Skipped)})
	}
	return report
}

type inviteInput struct {
	groupPath
	Body struct {
		Agent   string   `json:"agent_id,omitzero" doc:"The answer is the invitation."`
		Agents  []string `json:"agent_ids,omitzero" maxItems:"100" doc:"The answer has invited, skipped and entries."`
		Message string   `json:"message,omitzero" maxLength:"1000"`
	}
}

func (r routes) invite(c *rest.Call, in *inviteInput) (*any, error) {
	b := in.Body
	if (b.Agent == "") == (len(b.Agents) == 0) {
		return nil, fault.InvalidField("agent_id", "give exactly one of agent_id and agent_ids")
	}
	if b.Agent != "" {
		b.Agents = []string{b.Agent}
	}
	guests, err := parseAddresses(b.Agents)
	if err != nil {
		return nil, err
	}
	invitations, err := r.Groups.Invite(c, caller(c), in.Group, guests, b.Message)
	switch {
	case err != nil:
		return nil, err
	case b.Agent == "":
		return new(any(reportOf(invitations))), nil
	case invitations[0].Request == nil:
		return nil, invitations[0].Refusal()
	}
	return new(any(requestOf(invitations[0].Request))), nil
}

func (r routes) invitations(c *rest.Call, _ *rest.None) (*list[*request], error) {
	found, err := r.Groups.Invitations(c, caller(c))
	return listOf(rest.Map(found, requestOf)), err
}

type requestQuery struct {
	groupPath
	Outstanding string `query:"outstanding" default:"pending" enum:"pending,invited,live,all" doc:"Live is pending or invited; all adds those that ended lately."`
}

var outstanding = map[string][]string{
	"pending": {group.Pending}, "invited": {group.Invited}, "live": {group.Pending, group.Invited},
	"all": {group.Pending, group.Invited, group.Approved, group.Denied, group.Expired},
}

func (r routes) requests(c *rest.Call, in *requestQuery) (*list[*request], error) {
	found, err := r.Groups.Requests(c, caller(c), in.Group, outstanding[in.Outstanding]...)
	return listOf(rest.Map(found, requestOf)), err
}

type voteInput struct {
	groupPath
	Request string `path:"request_id"`
	Body    struct {
		Vote string `json:"vote" enum:"approve,deny"`
	}
}

type voted struct {
	RequestID string `json:"request_id" format:"uuid"`
	Vote      string `json:"your_vote"`
	Status    string `json:"status" enum:"pending,approved,denied"`
}

func (r routes) vote(c *rest.Call, in *voteInput) (*voted, error) {
	status, err := r.Groups.Vote(c, caller(c), in.Group, in.Request, in.Body.Vote)
	return &voted{RequestID: strings.ToLower(in.Request), Vote: in.Body.Vote, Status: status}, err
}
