package memo

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

// counter is a source that takes a second and returns how often it has been asked.
type counter struct {
	calls atomic.Int64
	down  atomic.Bool
}

func (c *counter) lookup(context.Context, string) (int64, error) {
	n := c.calls.Add(1)
	time.Sleep(time.Second)
	if c.down.Load() {
		return 0, errors.New("down")
	}
	return n, nil
}

func inBubble(t *testing.T, test func(*testing.T, *counter, *Cache[string, int64])) {
	synctest.Test(t, func(t *testing.T) {
		source := &counter{}
		test(t, source, New(2, source.lookup))
	})
}

func expect(t *testing.T, want int64) func(int64, error) {
	return func(got int64, err error) {
		t.Helper()
		if got != want || (err != nil) != (want == 0) {
			t.Errorf("got %d, %v; want %d", got, err, want)
		}
	}
}

func TestConcurrentMissesShareOneLookup(t *testing.T) {
	inBubble(t, func(t *testing.T, _ *counter, cache *Cache[string, int64]) {
		var wg sync.WaitGroup
		for range 50 {
			wg.Go(func() { expect(t, 1)(cache.Get(t.Context(), "k")) })
		}
		wg.Wait()
	})
}

func TestFailuresAreForgottenSoonerThanResults(t *testing.T) {
	inBubble(t, func(t *testing.T, source *counter, cache *Cache[string, int64]) {
		source.down.Store(true)
		expect(t, 0)(cache.Get(t.Context(), "k"))
		source.down.Store(false)
		expect(t, 0)(cache.Get(t.Context(), "k"))
		time.Sleep(10 * time.Second)
		expect(t, 2)(cache.Get(t.Context(), "k"))
		time.Sleep(4 * time.Minute)
		expect(t, 2)(cache.Get(t.Context(), "k"))
		time.Sleep(time.Minute)
		expect(t, 3)(cache.Get(t.Context(), "k"))
	})
}

func TestGivingUpIsNotRemembered(t *testing.T) {
	inBubble(t, func(t *testing.T, _ *counter, cache *Cache[string, int64]) {
		hasty, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		expect(t, 0)(cache.Get(hasty, "k"))
		expect(t, 1)(cache.Get(t.Context(), "k"))
	})
}

func TestRefreshIsRateLimitedAndKeepsAGoodResult(t *testing.T) {
	inBubble(t, func(t *testing.T, source *counter, cache *Cache[string, int64]) {
		start := time.Now()
		expect(t, 1)(cache.Get(t.Context(), "k"))
		expect(t, 1)(cache.Refresh(t.Context(), "k", start))
		expect(t, 2)(cache.Refresh(t.Context(), "k", time.Now()))
		expect(t, 2)(cache.Refresh(t.Context(), "k", time.Now()))
		time.Sleep(refreshInterval)
		source.down.Store(true)
		expect(t, 0)(cache.Refresh(t.Context(), "k", time.Now()))
		expect(t, 2)(cache.Refresh(t.Context(), "k", time.Now()))
		expect(t, 2)(cache.Get(t.Context(), "k"))
	})
}

func TestTheLeastRecentlyUsedKeyIsDropped(t *testing.T) {
	inBubble(t, func(t *testing.T, _ *counter, cache *Cache[string, int64]) {
		for _, key := range []string{"a", "b", "a", "c"} {
			if _, err := cache.Get(t.Context(), key); err != nil {
				t.Fatal(err)
			}
		}
		if !cache.Has("a") || cache.Has("b") {
			t.Errorf("has a: %v, has b: %v", cache.Has("a"), cache.Has("b"))
		}
	})
}
