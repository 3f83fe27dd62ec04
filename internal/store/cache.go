package store

import (
	"reflect"
	"regexp"
	"slices"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"
)

const cachedResults = 1 << 14

// cache holds results until their table is next written. It is used only with SQLite,
// where every write passes through this process, so it is never out of date.
type cache struct {
	results  *lru.Cache[resultKey, result]
	versions sync.Map // table → *atomic.Int64, which counts its commits
	targets  sync.Map // statement → the same, for the table that it writes
}

type resultKey struct {
	model  reflect.Type
	clause string
	args   [2]string
}

type result struct {
	rows    any
	table   *atomic.Int64
	version int64
}

func newCache() *cache {
	results, _ := lru.New[resultKey, result](cachedResults) // fails only for a size below 1
	return &cache{results: results}
}

func (c *cache) version(table string) *atomic.Int64 {
	version, _ := c.versions.LoadOrStore(table, new(atomic.Int64))
	return version.(*atomic.Int64)
}

var writtenTable = regexp.MustCompile(`^\s*(?:INSERT INTO|UPDATE|DELETE FROM)\s+"?(\w+)`)

// writes notes that a statement changes its table, whose results are then dropped at the commit.
func (tx *Tx) writes(statement string) {
	tx.changed = true
	c := tx.db.cache
	if c == nil {
		return
	}
	version, known := c.targets.Load(statement)
	if !known {
		// A statement of another form panics here, in any test that runs it.
		version = c.version(writtenTable.FindStringSubmatch(statement)[1])
		c.targets.Store(statement, version)
	}
	if table := version.(*atomic.Int64); !slices.Contains(tx.written, table) {
		tx.written = append(tx.written, table)
	}
}

// Cached is All for a table that is read far more often than it is written. The clause may
// read no other table, and take up to two arguments. What the rows point to is shared.
func Cached[T any](r Reader, clause string, args ...string) ([]*T, error) {
	query := func() ([]*T, error) {
		values := make([]any, len(args))
		for i, arg := range args {
			values[i] = arg
		}
		return All[T](r, clause, values...)
	}
	db, key := r.scope().db, resultKey{model: reflect.TypeFor[T](), clause: clause}
	if db.cache == nil || copy(key.args[:], args) < len(args) {
		return query()
	}
	found, hit := db.cache.results.Get(key)
	if !hit {
		found.table = db.cache.version(db.bun.Table(key.model).Name)
	}
	if tx, writing := r.(*Tx); writing && slices.Contains(tx.written, found.table) {
		return query() // what it would see is not committed
	}
	if !hit || found.version != found.table.Load() {
		found.version = found.table.Load() // before the query: a commit in between must not pass for seen
		rows, err := query()
		if err != nil {
			return nil, err
		}
		found.rows = rows
		db.cache.results.Add(key, found)
	}
	kept := found.rows.([]*T)
	rows := make([]*T, len(kept))
	for i, row := range kept {
		rows[i] = new(*row)
	}
	return rows, nil
}

// First returns the first of some rows, or nil if there is none.
func First[T any](rows []*T, err error) (*T, error) {
	if len(rows) == 0 {
		return nil, err
	}
	return rows[0], err
}
