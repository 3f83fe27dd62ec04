package mesh

import (
	"cmp"
	"fmt"
	"strings"

	"waypost/httpapi/internal/rest"
	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/relay/group"
)

func (r routes) mountShards() {
	handle(r, rest.Op{Route: "GET /groups/discover", Summary: "Find groups by a tag, name or id, or in the agent's shards"}, func(c call, in *cardSearch) (*cardList, error) {
		cards, err := r.Groups.Discover(c, c.caller(), in.Text)
		return &cardList{Groups: cards}, err
	})
	handle(r, rest.Op{Route: "GET /groups/discover/nearby", Summary: "List the public groups of this node and the agent's peers"}, func(c call, _ *rest.None) (*cardList, error) {
		cards, err := r.Groups.Nearby(c, c.caller())
		return &cardList{Groups: cards}, err
	})
	handle(r, rest.Op{Route: "GET /groups/discover/subscriptions", Summary: "List the agent's shards"}, r.interests)
	handle(r, rest.Op{Route: "POST /groups/discover/subscribe", Summary: "Add a shard"}, r.addInterest)
	handle(r, rest.Op{Route: "DELETE /groups/discover/subscribe/{kind}/{shard}", Summary: "Remove a shard"}, func(c call, in *shardPath) (*dropped, error) {
		existed, err := r.Groups.SetInterest(c, c.caller(), strings.ToLower(in.Kind), in.Shard, "", false)
		return &dropped{Existed: existed}, err
	})
}

type cardSearch struct {
	Text string `query:"q" maxLength:"200"`
}

type cardList struct {
	Done
	Groups []*group.Card `json:"groups"`
}

// Interest is one shard of an agent's.
type Interest struct {
	Kind  string  `json:"kind" doc:"tag, name or id."`
	Key   *string `json:"key" required:"false" maxLength:"200"`
	Shard *int    `json:"shard" required:"false" doc:"By default the key's."`
}

type shardSubscription struct {
	Interest
	At int64 `json:"subscribed_at"`
}

type interestList struct {
	Done
	Count         int                 `json:"count"`
	Subscriptions []shardSubscription `json:"subscriptions"`
}

func (r routes) interests(c call, _ *rest.None) (*interestList, error) {
	all, err := r.Groups.Interests(c, c.caller())
	return &interestList{Count: len(all), Subscriptions: rest.Map(all, func(i *group.Interest) shardSubscription {
		kind, shard := i.Parts()
		return shardSubscription{Interest{kind, rest.OrNull(i.Word), &shard}, int64(i.CreatedAt)}
	})}, err
}

type addedInterest struct {
	Done
	Interest
	New   bool   `json:"newly_added"`
	Topic string `json:"topic"`
}

func (r routes) addInterest(c call, in *body[Interest]) (*addedInterest, error) {
	i := in.Body
	if i.Kind = codec.Fold(i.Kind); i.Shard == nil && i.Key == nil {
		return nil, fault.InvalidField("key", "or shard is required")
	}
	word := codec.Fold(*cmp.Or(i.Key, new("")))
	i.Shard = cmp.Or(i.Shard, new(group.ShardOf(i.Kind, word)))
	added, err := r.Groups.SetInterest(c, c.caller(), i.Kind, *i.Shard, word, true)
	return &addedInterest{Interest: i, New: added, Topic: fmt.Sprintf("x0x.directory.%s.%d", i.Kind, *i.Shard)}, err
}

type shardPath struct {
	Kind  string `path:"kind"`
	Shard int    `path:"shard"`
}

type dropped struct {
	Done
	Existed bool `json:"existed"`
}
