package directory

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"waypost/internal/codec"
)

const (
	maxQueryWords = 16
	// A word stands for this many others at most, the likest first.
	maxLikeWords = 64
)

// tally is how one entry fares in a search.
type tally struct {
	score   float32
	best    float32 // for the word at hand
	matched uint8   // words of the query
	passed  uint8   // filters
}

// workspace is a search's memory. Allocating it each time would have the collector walk the index every few searches.
type workspace struct {
	tallies []tally
	hit     []uint32
}

func (x *index) workspace() *workspace {
	space, kept := x.workspaces.Get().(*workspace)
	if !kept {
		space = new(workspace)
	}
	space.tallies = slices.Grow(space.tallies[:0], len(x.entries))[:len(x.entries)]
	clear(space.tallies)
	return space
}

// place is where a listing comes in a search's order. A cursor is one.
type place struct {
	Score float32 `json:"s,omitzero"`
	Name  string  `json:"n,omitzero"`
	At    int64   `json:"t,omitzero"`
	ID    string  `json:"i"`
}

func (p place) compare(other place) int {
	switch {
	case p.Score != other.Score:
		return cmp.Compare(other.Score, p.Score)
	case p.At != other.At:
		return cmp.Compare(other.At, p.At)
	}
	return cmp.Or(strings.Compare(p.Name, other.Name), strings.Compare(p.ID, other.ID))
}

func (e *entry) place(score float32, sort Sort) place {
	switch sort {
	case ByName:
		return place{Name: e.name, ID: e.id}
	case ByAge:
		return place{At: int64(e.createdAt), ID: e.id}
	}
	return place{Score: score, Name: e.name, ID: e.id}
}

// search returns the first places after a cursor, which may be nil, and how many listings there are in all.
// Those count that pass every filter and have as many of the words as any has.
func (x *index) search(q *Query, meaning []byte, after *place) (first []place, total int) {
	space := x.workspace()
	defer x.workspaces.Put(space)
	tallies := space.tallies
	filters, asked := x.filter(tallies, q.Filters), words(q.Text)
	slices.Sort(asked)
	asked = slices.Compact(asked)
	for _, word := range asked[:min(len(asked), maxQueryWords)] {
		x.score(space, word)
	}
	eligible := func(i int) bool { return tallies[i].passed == filters && x.entries[i].kind == q.Kind }
	var most uint8
	var top float32 = 1
	if strings.TrimSpace(q.Text) != "" {
		most = 1
		for i, t := range tallies {
			if t.matched > 0 && eligible(i) {
				most, top = max(most, t.matched), max(top, t.score)
			}
		}
	}
	for i, t := range tallies {
		if t.matched < most || !eligible(i) {
			continue
		}
		if meaning != nil {
			if t.score = t.score/top + cosine(meaning, x.entries[i].vector); t.score <= 0 {
				continue
			}
		}
		if total++; q.Sort == "" && len(first) > q.Limit && t.score < first[q.Limit].Score {
			continue
		}
		p := x.entries[i].place(t.score, q.Sort)
		if (len(first) > q.Limit && p.compare(first[q.Limit]) > 0) || (after != nil && p.compare(*after) <= 0) {
			continue
		}
		at, _ := slices.BinarySearchFunc(first, p, place.compare)
		first = slices.Insert(first[:min(len(first), q.Limit)], at, p) // one more than the limit tells whether there are more
	}
	return first, total
}

// filter counts for each entry how many filters it passes in a row, and returns how many there are.
func (x *index) filter(tallies []tally, filters []Filter) uint8 {
	for i, f := range filters {
		for _, value := range f.AnyOf {
			for _, number := range x.facets[facet{f.Facet, codec.Fold(value)}] {
				if int(tallies[number].passed) == i {
					tallies[number].passed++
				}
			}
		}
	}
	return uint8(len(filters))
}

// score adds to each entry its best match of a word: by likeness, by field, and by how rare the word is.
func (x *index) score(space *workspace, word string) {
	type like struct {
		number   int
		likeness float32
	}
	var likes []like
	asked := spell(word)
	typos := asked.typos()
	for i := range x.spellings {
		if likeness := asked.likeness(typos, &x.spellings[i]); likeness > 0 {
			likes = append(likes, like{i, likeness})
		}
	}
	slices.SortStableFunc(likes, func(a, b like) int {
		return cmp.Or(cmp.Compare(b.likeness, a.likeness), cmp.Compare(len(x.postings[b.number]), len(x.postings[a.number])))
	})
	tallies, hit := space.tallies, space.hit[:0]
	for _, l := range likes[:min(len(likes), maxLikeWords)] {
		for _, posting := range x.postings[l.number] {
			t := &tallies[posting>>fieldBits]
			if t.best == 0 {
				hit = append(hit, posting>>fieldBits)
			}
			t.best = max(t.best, l.likeness*fieldWeights[posting&(1<<fieldBits-1)])
		}
	}
	space.hit = hit
	// Rarity is rounded, so that a new listing seldom moves the scores that cursors hold.
	rarity := float32(math.Ceil(math.Log2(2 + float64(len(x.entries))/float64(len(hit)+1))))
	for _, number := range hit {
		t := &tallies[number]
		t.score, t.best, t.matched = t.score+t.best*rarity, 0, t.matched+1
	}
}
