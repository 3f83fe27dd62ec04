package client

import (
	"cmp"
	"context"
	"net/http"
	"net/url"
	"strconv"
)

// Search is a search of the directory. Its parts combine. For groups only Text and those from Federated on count.
type Search struct {
	Text       string   // words, which may have typos
	Meaning    string   // searched for as text if the node has no embeddings
	Categories []string // any of them
	Tags       []string // all of them
	Languages  []string // any of them
	Pricing    string
	Federated  bool // also ask the node's allowed peers
	Limit      int  // 20 by default
	Cursor     string
}

// Results is a page of a search.
type Results[T any] struct {
	Items []T      `json:"items"`
	Total int      `json:"total_estimate"`
	Next  string   `json:"next_cursor"`
	Modes []string `json:"search_mode"`
	Peers []Peer   `json:"peers,omitzero"`
}

// Peer is how one peer has answered a search.
type Peer struct {
	Domain string `json:"domain"`
	Error  string `json:"error,omitzero"`
}

// Listing is an agent in a directory.
type Listing struct {
	Agent
	Name        string   `json:"name"`
	Description string   `json:"description"`
	Categories  []string `json:"categories"`
	Tags        []string `json:"tags"`
	Node        string   `json:"node,omitzero"` // the peer that has listed it
}

func (s Search) encode() string {
	return url.Values{
		"q": {s.Text}, "semantic": {s.Meaning}, "category": s.Categories, "tag": s.Tags, "language": s.Languages, "pricing_model": {s.Pricing},
		"federated": {strconv.FormatBool(s.Federated)}, "limit": {strconv.Itoa(cmp.Or(s.Limit, 20))}, "cursor": {s.Cursor},
	}.Encode()
}

// SearchAgents searches the public agents.
func (c *Client) SearchAgents(ctx context.Context, s Search) (*Results[*Listing], error) {
	return fetch[Results[*Listing]](ctx, c, http.MethodGet, "/directory/agents?"+s.encode(), nil, nil)
}

// SearchGroups searches the public groups.
func (c *Client) SearchGroups(ctx context.Context, s Search) (*Results[*Group], error) {
	return fetch[Results[*Group]](ctx, c, http.MethodGet, "/directory/groups?"+s.encode(), nil, nil)
}
