package handoffrail

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/relay/handoff"
)

func (r routes) mountLists(f *rest.Family) {
	rest.Handle(f, rest.Op{Route: "GET " + packets, Summary: "List packets"}, r.list)
	rest.Handle(f, rest.Op{Route: "GET " + packets + "/awaiting", Summary: "List the packets that await a human"}, func(c *rest.Call, in *paging) (*packetList, error) {
		return r.list(c, &listQuery{paging: *in, Awaiting: "true"})
	})
	rest.Handle(f, rest.Op{Route: "GET " + packets + "/search", Summary: "Search packets"}, func(c *rest.Call, in *searchQuery) (*packetList, error) {
		in.text = in.Text
		return r.list(c, &in.listQuery)
	})
	rest.Handle(f, rest.Op{Route: "GET " + prefix + "/audit", Summary: "List the events of all packets, newest first"}, r.trail)
}

type paging struct {
	Limit  int `query:"limit" default:"50" minimum:"1" maximum:"200"`
	Offset int `query:"offset" minimum:"0" maximum:"100000000"`
}

type period struct {
	After  string `query:"created_after"`
	Before string `query:"created_before"`
}

func (p period) parse() (after, before store.Time, err error) {
	after, afterErr := rest.QueryTime("created_after", p.After)
	before, beforeErr := rest.QueryTime("created_before", p.Before)
	return after, before, cmp.Or(afterErr, beforeErr)
}

type listQuery struct {
	paging
	period
	Org      string   `query:"tenant" doc:"By default the caller's organisation. With *, all of them if it may list all."`
	Cursor   int      `query:"cursor" minimum:"0" maximum:"100000000" doc:"From next_cursor."`
	Statuses []string `query:"status" doc:"Any of these, with commas between."`
	Tags     []string `query:"tags" doc:"All of these."`
	Source   string   `query:"source_agent"`
	Target   string   `query:"target_agent"`
	Priority string   `query:"priority" enum:"low,normal,high,critical"`
	Awaiting string   `query:"hitl_required" doc:"true for those that await a human, false for the others."`
	Sort     string   `query:"sort" enum:"created_at,priority,status" default:"created_at"`
	Order    string   `query:"order" enum:"asc,desc" default:"desc"`

	text string
}

type searchQuery struct {
	listQuery
	Text string `query:"q" required:"true" maxLength:"500" doc:"Words that the summary, tags, agents, decisions or conversation must all have."`
}

type packetList struct {
	Packets []*packet `json:"packets"`
	Total   int       `json:"total"`
	Limit   int       `json:"limit"`
	Offset  int       `json:"offset"`
	Cursor  *string   `json:"next_cursor"`
	Links   struct {
		Next *string `json:"next"`
		Prev *string `json:"prev"`
	} `json:"_links"`
}

func (in *listQuery) parse() (q handoff.Query, err error) {
	q = handoff.Query{
		Org: in.Org, Tags: codec.List(in.Tags), Source: in.Source, Target: in.Target, Priority: in.Priority, Text: in.text,
		Sort: in.Sort, Ascending: in.Order == "asc", Limit: in.Limit, Offset: cmp.Or(in.Cursor, in.Offset),
	}
	for _, status := range codec.List(in.Statuses) {
		if status = strings.ToLower(status); !slices.Contains(handoff.Events(), "packet."+status) {
			return q, fault.InvalidParameter("status", "must be created, claimed, in_progress, awaiting_human, completed, failed or expired")
		}
		q.Statuses = append(q.Statuses, status)
	}
	if awaiting, err := strconv.ParseBool(in.Awaiting); err == nil {
		q.Awaiting = &awaiting
	} else if in.Awaiting != "" {
		return q, fault.InvalidParameter("hitl_required", "must be true or false")
	}
	q.After, q.Before, err = in.period.parse()
	return q, err
}

func (r routes) list(c *rest.Call, in *listQuery) (*packetList, error) {
	q, err := in.parse()
	if err != nil {
		return nil, err
	}
	page, total, err := r.Packets.List(c, c.By, q)
	out := &packetList{Packets: rest.Map(page, linked), Total: total, Limit: q.Limit, Offset: q.Offset}
	link := func(offset int) *string {
		query := c.Request.URL.Query()
		query.Del("cursor")
		query.Set("offset", strconv.Itoa(offset))
		query.Set("limit", strconv.Itoa(q.Limit))
		return new(c.Request.URL.Path + "?" + query.Encode())
	}
	if next := q.Offset + len(page); next < total {
		out.Links.Next, out.Cursor = link(next), new(strconv.Itoa(next))
	}
	if q.Offset > 0 {
		out.Links.Prev = link(max(q.Offset-q.Limit, 0))
	}
	return out, err
}

type trailQuery struct {
	paging
	period
	PacketID string `query:"packet_id"`
	Actor    string `query:"actor"`
	Action   string `query:"action"`
}

type trail struct {
	Entries []event `json:"entries"`
	Total   int     `json:"total"`
	Limit   int     `json:"limit"`
	Offset  int     `json:"offset"`
}

func (r routes) trail(c *rest.Call, in *trailQuery) (*trail, error) {
	after, before, err := in.parse()
	if err != nil {
		return nil, err
	}
	events, total, err := r.Packets.Trail(c, c.By, handoff.EventQuery{
		PacketID: in.PacketID, Actor: in.Actor, Type: in.Action, After: after, Before: before, Limit: in.Limit, Offset: in.Offset,
	})
	return &trail{Entries: rest.Map(events, eventOf), Total: total, Limit: in.Limit, Offset: in.Offset}, err
}
