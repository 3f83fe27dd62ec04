package memo

import (
	"fmt"
	"time"

	"waypost/internal/codec"
)

// A Shelf keeps results for other processes. It may forget any at any time.
type Shelf interface {
	Load(key string) []byte
	Store(key string, data []byte, lifetime time.Duration)
}

type sharing[K, V any] struct {
	shelf  Shelf
	name   string
	decode func(K, []byte) (V, error)
}

type shelved struct {
	Began     time.Time
	Value     []byte
	Refreshed bool
}

// The reason for a flight says which results of other processes will do.
type reason int

const (
	lookup  reason = iota // any
	refresh               // one that was refreshed lately
	reload                // none
)

func doubted(since time.Time) reason {
	if since.IsZero() {
		return lookup
	}
	return refresh
}

// Share has the cache look on a shelf before it asks its source, and put its results
// there as JSON. A result ages from its first lookup, whoever made that. A nil shelf changes nothing.
func (c *Cache[K, V]) Share(shelf Shelf, name string, decode func(K, []byte) (V, error)) *Cache[K, V] {
	if shelf != nil {
		c.shared = &sharing[K, V]{shelf: shelf, name: name, decode: decode}
	}
	return c
}

func (s *sharing[K, V]) key(key K) string { return fmt.Sprint(s.name, ":", key) }

// load fills an entry from the shelf, and reports whether it could.
func (s *sharing[K, V]) load(key K, e *entry[V], why reason) bool {
	var found shelved
	if s == nil || why == reload || codec.Unmarshal(s.shelf.Load(s.key(key)), &found) != nil || time.Since(found.Began) >= resultLifetime {
		return false
	}
	if why == refresh && (!found.Refreshed || time.Since(found.Began) >= refreshInterval) {
		return false
	}
	value, err := s.decode(key, found.Value)
	if err != nil {
		return false
	}
	if e.value = value; found.Began.Before(e.began) {
		e.began = found.Began
	}
	return true
}

func (s *sharing[K, V]) store(key K, e *entry[V], why reason) {
	if s != nil && e.err == nil {
		s.shelf.Store(s.key(key), codec.Must(shelved{Began: e.began, Value: codec.Must(e.value), Refreshed: why == refresh}), resultLifetime)
	}
}
