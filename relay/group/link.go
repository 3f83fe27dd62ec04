package group

import (
	"cmp"
	"context"
	"crypto/rand"
	"maps"
	"time"

	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/relay/internal/home"
)

const (
	linksRecord = "links" // a private one, of links by their keys' hashes
	maxLinks    = 100
)

// link is an administrator's invitation to whoever has its key.
type link struct {
	Hash      string     `json:"hash"`
	ByID      string     `json:"by_id,omitzero"`
	ExpiresAt store.Time `json:"expires_at,omitzero"` // zero for never
}

// linksOf returns those that have not expired.
func linksOf(db store.Reader, groupID string) (map[string]link, error) {
	record, err := home.RecordOf(db, groupID, home.Private, linksRecord)
	links := map[string]link{}
	if record != nil {
		err = codec.Unmarshal(record.Value, &links)
	}
	maps.DeleteFunc(links, func(_ string, l link) bool { return l.ExpiresAt != 0 && l.ExpiresAt <= store.Now() })
	return links, err
}

// linker returns who has made the link with a key, if that still counts: its maker must still be an administrator.
func linker(db store.Reader, t *home.Thing, key string) (string, error) {
	if key == "" {
		return "", nil
	}
	links, linksErr := linksOf(db, t.ID)
	m, memberErr := home.MemberOf(db, t.ID, links[hash(t.ID, key)].ByID)
	if m == nil || m.Role != admin {
		return "", cmp.Or(linksErr, memberErr)
	}
	return m.AgentID, nil
}

func (d *decision) addLink(l *link) (any, error) {
	links, err := linksOf(d.Tx, d.Thing.ID)
	switch err := cmp.Or(d.mustRank(adminRank), err); {
	case err != nil:
		return nil, err
	case len(links) >= maxLinks || len(l.Hash) != 64:
		return nil, fault.Forbidden.New("too_many_links", "a group is limited to %d links at a time, each with a hash; one serves any number of guests", maxLinks)
	}
	l.ByID = d.author.AgentID
	links[l.Hash] = *l
	return nil, d.Keep(linksRecord, codec.Must(links))
}

// Link returns a key with which anyone, on any node, can Join a group until it expires or a member is put out. A lifetime of zero is for ever.
func (gs *Groups) Link(ctx context.Context, c Caller, name string, lifetime time.Duration) (g *Group, key string, expires store.Time, err error) {
	g, author, err := gs.seated(ctx, c, name)
	if err != nil {
		return nil, "", 0, err
	}
	if key = rand.Text(); lifetime > 0 {
		expires = store.Now().Add(lifetime)
	}
	_, err = gs.propose(ctx, g, &home.Proposal{Author: author, Action: actLink}, link{Hash: hash(g.ID, key), ExpiresAt: expires}, nil)
	return g, key, expires, err
}
