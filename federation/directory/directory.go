package directory

import (
	"context"
	"encoding/base64"
	"log/slog"
	"strings"
	"sync"
	"time"

	"waypost/internal/codec"
	"waypost/internal/fault"
	"waypost/internal/store"
	"waypost/internal/wake"
)

const (
	syncPage   = 1000
	maxFilters = 64
)

// Directory searches a node's listings.
type Directory struct {
	db       *store.DB
	embedder *Embedder
	log      *slog.Logger

	syncing sync.Mutex // held by the one goroutine that may change the index
	mu      sync.RWMutex
	index   *index
}

// New returns a directory. Without an embedder it searches by text alone.
func New(db *store.DB, embedder *Embedder, log *slog.Logger) *Directory {
	return &Directory{db: db, embedder: embedder, log: log, index: newIndex()}
}

// Sort is an order of results. The zero value is by relevance.
type Sort string

// The other orders.
const (
	ByName Sort = "name"
	ByAge  Sort = "created_at" // newest first
)

// Filter passes the listings that have any of some values of a facet, in any letter case.
type Filter struct {
	Facet string
	AnyOf []string
}

// Query is a search. Its parts combine.
type Query struct {
	Kind    string
	Text    string
	Meaning string // compared by embeddings, or else searched for as text
	Filters []Filter
	Sort    Sort
	Limit   int
	Cursor  string
}

// Hit is one result.
type Hit struct {
	ID     string
	Score  float32
	Cursor string // for the results after it
}

// Page is part of a search's results.
type Page struct {
	Hits  []Hit
	More  bool
	Total int
	Modes []string // how it was searched: text, structured, semantic or semantic_unavailable
}

// Search returns a page of the listings that a query finds.
func (d *Directory) Search(ctx context.Context, q Query) (*Page, error) {
	var after *place
	if data, _ := codec.Base64(q.Cursor); q.Cursor != "" && (codec.Unmarshal(data, &after) != nil || after == nil) {
		return nil, fault.Invalid.New("invalid_cursor", "the cursor is not one that this node gave")
	}
	if len(q.Filters) > maxFilters {
		return nil, fault.Invalid.New("too_many_filters", "a search is limited to %d filters", maxFilters)
	}
	page := new(Page)
	meaning := d.meaningOf(ctx, &q, page)
	if strings.TrimSpace(q.Text) != "" {
		page.Modes = append([]string{"text"}, page.Modes...)
	}
	if len(q.Filters) > 0 {
		page.Modes = append(page.Modes, "structured")
	}
	if err := d.sync(ctx); err != nil {
		return nil, err
	}
	d.mu.RLock()
	places, total := d.index.search(&q, meaning, after)
	d.mu.RUnlock()
	page.Total, page.More = total, len(places) > q.Limit
	for _, p := range places[:min(len(places), q.Limit)] {
		page.Hits = append(page.Hits, Hit{ID: p.ID, Score: p.Score, Cursor: base64.RawURLEncoding.EncodeToString(codec.Must(p))})
	}
	return page, nil
}

// meaningOf returns the vector of a query's Meaning. If there can be none, the words are searched for instead.
func (d *Directory) meaningOf(ctx context.Context, q *Query, page *Page) []byte {
	if strings.TrimSpace(q.Meaning) == "" {
		return nil
	}
	if d.embedder != nil {
		if vector, err := d.embedder.query(ctx, q.Meaning); err == nil {
			page.Modes = append(page.Modes, "semantic")
			return vector
		}
	}
	q.Text, page.Modes = q.Text+" "+q.Meaning, append(page.Modes, "semantic_unavailable")
	return nil
}

// Count returns how many listings have each value of a facet.
func (d *Directory) Count(ctx context.Context, facet string) (map[string]int, error) {
	if err := d.sync(ctx); err != nil {
		return nil, err
	}
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.index.count(facet), nil
}

// sync gives the index all that has been committed, on any replica.
func (d *Directory) sync(ctx context.Context) error {
	d.syncing.Lock()
	defer d.syncing.Unlock()
	x := d.index
	if x.worn() {
		x = newIndex()
	}
	for more := true; more; {
		rows, err := store.All[row](d.db.Read(ctx), `WHERE revision > $1 ORDER BY revision LIMIT $2`, x.revision, syncPage)
		if err != nil || (len(rows) == 0 && x == d.index) {
			return err
		}
		d.mu.Lock()
		for _, r := range rows {
			var l *Listing
			if codec.Unmarshal(r.Body, &l) != nil || d.embedder == nil || r.Model != d.embedder.model {
				r.Vector = nil
			}
			x.put(r.Slot, r.ID, l, r.Vector)
			x.revision = r.Revision
		}
		if more = len(rows) == syncPage; !more {
			d.index = x
		}
		d.mu.Unlock()
	}
	return nil
}

// Run builds the index, and then has listings embedded until ctx ends.
func (d *Directory) Run(ctx context.Context) {
	_ = d.sync(ctx) // a search meets any error again
	for pause, failing := time.Duration(0), false; d.embedder != nil; {
		if !wake.Sleep(ctx, pause) {
			return
		}
		embedded, err := d.embedSome(ctx)
		switch {
		case err != nil && ctx.Err() == nil:
			if pause = min(2*pause+time.Second, time.Minute); !failing {
				d.log.Warn("cannot get embeddings; searches by meaning miss new listings", "error", err)
			}
		case embedded > 0:
			pause = 0
		default:
			pause = time.Second
		}
		failing = err != nil
	}
}
