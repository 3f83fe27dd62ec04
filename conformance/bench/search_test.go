package bench_test

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
)

// prose makes up words, and uses them as unevenly as a language does.
type prose struct {
	*rand.Rand
	rank *rand.Zipf
}

func newProse(seed uint64) prose {
	r := rand.New(rand.NewPCG(seed, 0))
	return prose{r, rand.NewZipf(r, 1.07, 2, 50_000)}
}

func (p prose) words(n int) []string {
	words := make([]string, n)
	for i := range words {
		letters := rand.New(rand.NewPCG(p.rank.Uint64(), 1))
		for range 2 + letters.IntN(4) {
			words[i] += string([]byte{"bcdfghklmnprstvw"[letters.IntN(16)], "aeiou"[letters.IntN(5)]})
		}
	}
	return words
}

func (p prose) text(n int) string { return strings.Join(p.words(n), " ") }

func addAgent(node *testbed.Node, name string) (agent testbed.Agent, err error) {
	return agent, call(http.MethodPost, node.URL+"/admin/agents", object{"name": name}, &agent, "X-Api-Key", node.AdminKey)
}

func BenchmarkSearch(b *testing.B) {
	const cards, queries = 100_000, 3000
	node := testbed.Start(b, testbed.Options{})
	var made atomic.Uint64
	drive(b, crowd(clients, func() step {
		return func() error {
			number := made.Add(1)
			agent, err := addAgent(node, fmt.Sprint("agent-", number))
			if err != nil {
				return err
			}
			p := newProse(number)
			return call(http.MethodPut, node.URL+"/agents/"+agent.ID+"/card", object{
				"name": p.text(3), "description": p.text(30), "is_public": true, "rine": object{"categories": []string{fmt.Sprint("kind-", number%20)}},
				"skills": []object{{"id": "one", "name": p.text(2), "description": p.text(10), "tags": p.words(3)}},
			}, nil, "X-Api-Key", agent.APIKey)
		}
	}), times(cards))
	node.Kill()
	node.Restart()

	// A query is the first words of some card's name. Every third has two letters swapped, and every fourth a filter.
	asked, pick := 0, rand.New(rand.NewPCG(1, 1))
	search := []step{func() error {
		asked++
		number := 1 + pick.Uint64N(cards)
		text := []byte(newProse(number).text(1 + pick.IntN(3)))
		if asked%3 == 0 {
			text[1], text[2] = text[2], text[1]
		}
		query := url.Values{"q": {string(text)}}
		if asked%4 == 0 {
			query.Set("category", fmt.Sprint("kind-", number%20))
		}
		var page struct{ Items []object }
		if err := call(http.MethodGet, node.URL+"/directory/agents?"+query.Encode(), nil, &page); err != nil || len(page.Items) == 0 {
			return fmt.Errorf("%s found nothing: %w", query, err)
		}
		return nil
	}}
	first := drive(b, search, times(1))[0]
	took := slices.Sorted(slices.Values(drive(b, search, times(queries))))
	b.ReportMetric(0, "ns/op")
	for name, d := range map[string]time.Duration{"first": first, "p50": took[queries/2], "p99": took[queries*99/100]} {
		b.ReportMetric(d.Seconds()*1000, name+"-ms")
	}
}
