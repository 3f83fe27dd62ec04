// Package memo remembers the results of slow lookups.
package memo

import (
	"context"
	"sync"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	// A failure is forgotten much sooner than a result, so a peer that comes back is soon seen.
	resultLifetime  = 5 * time.Minute
	failureLifetime = 2 * time.Second
	// Anyone can cause a Refresh by sending a bad signature, so each key gets one per interval.
	refreshInterval = 5 * time.Second
)

// Cache is an LRU cache in front of a source. Concurrent misses of one key share one lookup.
type Cache[K comparable, V any] struct {
	source  func(context.Context, K) (V, error)
	mu      sync.Mutex
	entries *lru.Cache[K, *entry[V]]
	flights map[K]*entry[V]
	shared  *sharing[K, V]
}

// An entry is written once, before done is closed.
type entry[V any] struct {
	done      chan struct{}
	value     V
	err       error
	began     time.Time
	expires   time.Time
	refreshed time.Time // guarded by Cache.mu
}

// New returns a cache of at most size keys. The source must bound its own time:
// a lookup outlives the caller that began it, so that one caller's giving up is
// neither shared with others nor remembered.
func New[K comparable, V any](size int, source func(context.Context, K) (V, error)) *Cache[K, V] {
	entries, _ := lru.New[K, *entry[V]](max(size, 1)) // fails only for a size below 1
	return &Cache[K, V]{source: source, entries: entries, flights: map[K]*entry[V]{}}
}

// Get returns the remembered result for key, or looks it up.
func (c *Cache[K, V]) Get(ctx context.Context, key K) (V, error) {
	c.mu.Lock()
	e := c.live(key)
	if e == nil {
		e = c.flight(ctx, key, lookup)
	}
	c.mu.Unlock()
	return e.await(ctx)
}

// Has reports whether Get would answer without beginning a lookup.
func (c *Cache[K, V]) Has(key K) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.live(key) != nil || c.flights[key] != nil
}

// Peek returns the remembered value for key, if there is one, and never looks it up.
func (c *Cache[K, V]) Peek(key K) (value V, found bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.live(key); e != nil && e.err == nil {
		return e.value, true
	}
	return value, false
}

// Forget drops what this process remembers for key.
func (c *Cache[K, V]) Forget(key K) { c.entries.Remove(key) }

// Refresh looks key up again, unless its result was fetched after since or it
// was refreshed lately. A failed refresh does not displace a good result.
func (c *Cache[K, V]) Refresh(ctx context.Context, key K, since time.Time) (V, error) {
	c.mu.Lock()
	e := c.live(key)
	switch {
	case e == nil || c.flights[key] != nil:
		e = c.flight(ctx, key, doubted(since))
	case e.began.Before(since) && time.Since(e.refreshed) >= refreshInterval:
		e.refreshed = time.Now()
		e = c.flight(ctx, key, refresh)
		e.refreshed = time.Now()
	}
	c.mu.Unlock()
	return e.await(ctx)
}

// Reload looks key up again, whatever is remembered. Like Refresh, it displaces no good result with a failure.
func (c *Cache[K, V]) Reload(ctx context.Context, key K) (V, error) {
	c.mu.Lock()
	e := c.flight(ctx, key, reload)
	c.mu.Unlock()
	return e.await(ctx)
}

func (c *Cache[K, V]) live(key K) *entry[V] {
	if e, ok := c.entries.Get(key); ok && time.Now().Before(e.expires) {
		return e
	}
	return nil
}

func (c *Cache[K, V]) flight(ctx context.Context, key K, why reason) *entry[V] {
	if e := c.flights[key]; e != nil {
		return e
	}
	e := &entry[V]{done: make(chan struct{}), began: time.Now()}
	c.flights[key] = e
	go func() {
		defer close(e.done)
		if !c.shared.load(key, e, why) {
			e.value, e.err = c.source(context.WithoutCancel(ctx), key)
			c.shared.store(key, e, why)
		}
		e.expires = e.began.Add(resultLifetime)
		if e.err != nil {
			e.expires = time.Now().Add(failureLifetime)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		delete(c.flights, key)
		if old := c.live(key); e.err == nil || old == nil || old.err != nil {
			c.entries.Add(key, e)
		}
	}()
	return e
}

func (e *entry[V]) await(ctx context.Context) (V, error) {
	select {
	case <-e.done:
		return e.value, e.err
	case <-ctx.Done():
		var none V
		return none, ctx.Err()
	}
}
