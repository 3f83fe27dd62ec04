package directory

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
)

var vocabulary = strings.Fields("invoice travel weather contract translate schedule payroll freight Übersetzung 請求書")

func someWords(r *rand.Rand) string {
	return vocabulary[r.IntN(len(vocabulary))] + " " + vocabulary[r.IntN(len(vocabulary))]
}

func TestPagesGiveEachMatchOnceAndInOrder(t *testing.T) {
	for seed := range uint64(200) {
		r, x, live := rand.New(rand.NewPCG(seed, 0)), newIndex(), map[string]*Listing{}
		for range r.IntN(120) {
			slot := r.Int64N(60)
			id := fmt.Sprint(slot)
			live[id] = &Listing{Kind: "agent", Name: someWords(r), Description: someWords(r), Facets: map[string][]string{"shade": {fmt.Sprint(r.IntN(2))}}}
			if r.IntN(5) == 0 {
				delete(live, id)
			}
			x.put(slot, id, live[id], nil)
		}
		q := &Query{
			Kind: "agent", Text: vocabulary[r.IntN(len(vocabulary))], Limit: 1 + r.IntN(7), Sort: []Sort{"", ByName, ByAge}[r.IntN(3)],
			Filters: []Filter{{Facet: "shade", AnyOf: []string{"1"}}},
		}
		var want, got []string
		for id, l := range live {
			if strings.Contains(l.Name+" "+l.Description, q.Text) && l.Facets["shade"][0] == "1" {
				want = append(want, id)
			}
		}
		var after *place
		for more := true; more; {
			page, total := x.search(q, nil, after)
			if more = len(page) > q.Limit; total != len(want) {
				t.Fatalf("seed %d: a total of %d, want %d", seed, total, len(want))
			}
			for _, p := range page[:min(len(page), q.Limit)] {
				if after != nil && after.compare(p) >= 0 {
					t.Fatalf("seed %d: %v comes after %v", seed, p, *after)
				}
				after, got = &p, append(got, p.ID)
			}
		}
		slices.Sort(want)
		if slices.Sort(got); !slices.Equal(got, want) {
			t.Fatalf("seed %d: found %v, want %v", seed, got, want)
		}
	}
}

func TestAnyOneSlipIsForgiven(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	for range 2000 {
		word := []rune(words(vocabulary[r.IntN(len(vocabulary)-1)])[0])
		typed, at, letter := slices.Clone(word), r.IntN(len(word)-1), 'a'+r.Int32N(26)
		switch r.IntN(4) {
		case 0:
			typed[at] = letter
		case 1:
			typed = slices.Insert(typed, at, letter)
		case 2:
			typed = slices.Delete(typed, at, at+1)
		default:
			typed[at], typed[at+1] = typed[at+1], typed[at]
		}
		if asked, known := spell(string(typed)), spell(string(word)); asked.likeness(asked.typos(), &known) == 0 {
			t.Fatalf("%s does not find %s", string(typed), string(word))
		}
	}
}

func FuzzWords(f *testing.F) {
	f.Add("Grüße, 請求書 ﬁne\xff 42")
	f.Fuzz(func(t *testing.T, text string) {
		x := newIndex()
		x.put(1, "it", &Listing{Name: text}, nil)
		if _, total := x.search(&Query{Text: text, Limit: 1}, nil, nil); total != 1 && len(words(text)) > 0 {
			t.Fatalf("%q does not find itself", text)
		}
	})
}
