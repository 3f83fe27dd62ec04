package directory

import (
	"slices"
	"strings"
	"sync"

	"waypost/internal/codec"
	"waypost/internal/store"
)

// The fields of a listing, and what a word counts for in each.
const (
	inTags = iota
	inSkills
	inDescription
	inName
	fieldBits = 2
)

var fieldWeights = [1 << fieldBits]float32{inTags: 1, inSkills: 2, inDescription: 4, inName: 10}

// index is an inverted index. An entry is never changed: a newer one takes its place, and it is marked as gone.
type index struct {
	revision int64
	entries  []entry
	bySlot   map[int64]int32
	gone     int

	spellings []spelling
	numbers   map[string]int32 // of a word, in spellings and postings
	postings  [][]uint32       // an entry's number, then its weightiest field that has the word
	facets    map[facet][]int32

	workspaces sync.Pool
}

type facet struct{ name, value string }

type entry struct {
	id, kind, name string
	createdAt      store.Time
	vector         []byte
	gone           bool
}

func newIndex() *index {
	return &index{bySlot: map[int64]int32{}, numbers: map[string]int32{}, facets: map[facet][]int32{}}
}

// put replaces what is in a slot. A nil listing empties it.
func (x *index) put(slot int64, id string, l *Listing, vector []byte) {
	if old, found := x.bySlot[slot]; found {
		x.entries[old], x.gone = entry{gone: true}, x.gone+1
		delete(x.bySlot, slot)
	}
	if l == nil {
		return
	}
	number := int32(len(x.entries))
	x.bySlot[slot] = number
	x.entries = append(x.entries, entry{id: id, kind: l.Kind, name: codec.Fold(l.Name), createdAt: l.CreatedAt, vector: vector})
	fields := [][]string{
		inTags: slices.Concat(l.Tags, l.Facets["category"]), inSkills: l.Skills, inDescription: {l.Description}, inName: {l.Name, l.Alias},
	}
	for field, texts := range slices.Backward(fields) {
		for _, word := range words(strings.Join(texts, " ")) {
			x.post(word, uint32(number), uint32(field))
		}
	}
	for name, values := range l.Facets {
		for _, value := range values {
			key := facet{name, codec.Fold(value)}
			if list := x.facets[key]; key.value != "" && (len(list) == 0 || list[len(list)-1] != number) {
				x.facets[key] = append(list, number)
			}
		}
	}
}

func (x *index) post(word string, entry, field uint32) {
	number, known := x.numbers[word]
	if !known {
		number = int32(len(x.spellings))
		x.numbers[word], x.spellings, x.postings = number, append(x.spellings, spell(word)), append(x.postings, nil)
	}
	if list := x.postings[number]; len(list) == 0 || list[len(list)-1]>>fieldBits != entry {
		x.postings[number] = append(list, entry<<fieldBits|field)
	}
}

// worn reports whether most of the index is of entries that are gone.
func (x *index) worn() bool { return x.gone > 1000+len(x.bySlot) }

// count returns how many listings have each value of a facet.
func (x *index) count(name string) map[string]int {
	counts := map[string]int{}
	for key, list := range x.facets {
		if key.name != name {
			continue
		}
		for _, number := range list {
			if !x.entries[number].gone {
				counts[key.value]++
			}
		}
	}
	return counts
}
