// Package trial runs one check outside "go test", with a deadline on every wait.
package trial

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// Patience bounds one wait. It is three times the longest pause that the protocol lets a node make.
	Patience = 30 * time.Second

	// A check may make thousands of calls, to a node that is busy with all the other checks.
	checkLimit = 10 * Patience
)

// T is a check in progress. Failf, Skipf and all that call them end the goroutine
// that they are called on, as those of testing.T do.
type T struct {
	// ID is part of every name that the check makes up, so that it can tell its own things from others'.
	ID string

	ctx      context.Context
	cancel   context.CancelFunc
	cleanups []func()

	mu      sync.Mutex
	step    string
	outcome Outcome
}

// Outcome is how a check ended. It passed if both fields are empty.
type Outcome struct {
	Failure string
	Skip    string
}

// Run runs a check and then its clean-ups, which run even if ctx has ended.
func Run(ctx context.Context, check func(*T)) Outcome {
	t := &T{ID: "check-" + strings.ToLower(rand.Text()[:10])}
	t.run(ctx, func() { check(t) })
	t.Step("cleaning up")
	for _, cleanup := range slices.Backward(t.cleanups) {
		t.run(context.WithoutCancel(ctx), cleanup)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.outcome
}

func (t *T) run(ctx context.Context, f func()) {
	ctx, cancel := context.WithTimeout(ctx, checkLimit)
	defer cancel()
	t.mu.Lock()
	t.ctx, t.cancel = ctx, cancel
	t.mu.Unlock()
	t.Together(1, func(int) { f() })
}

// Together runs f on n goroutines and waits for them.
func (t *T) Together(n int, f func(i int)) {
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() {
			defer func() {
				// An answer that a check did not foresee must not cost the other results, or the clean-up.
				if cause := recover(); cause != nil {
					t.Errorf("the check itself broke: %v", cause)
				}
			}()
			f(i)
		})
	}
	group.Wait()
}

// Context ends when the check has failed or run out of time.
func (t *T) Context() context.Context {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.ctx
}

// Cleanup adds something to do after the check. The last added runs first.
func (t *T) Cleanup(f func()) { t.cleanups = append(t.cleanups, f) }

// Step says what the check does from here on. A failure is reported with it.
func (t *T) Step(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.step = fmt.Sprintf(format, args...) + ": "
}

// Errorf fails the check from any goroutine, and cuts its waits short. Only the first failure is kept.
func (t *T) Errorf(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.outcome.Failure = cmp.Or(t.outcome.Failure, t.step+fmt.Sprintf(format, args...))
	t.cancel()
}

// Failf fails the check and ends it.
func (t *T) Failf(format string, args ...any) {
	t.Errorf(format, args...)
	runtime.Goexit()
}

// Skipf ends the check with the reason why it cannot be made.
func (t *T) Skipf(format string, args ...any) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.outcome.Skip = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

// Must fails the check if there is an error.
func (t *T) Must(err error) {
	if err != nil {
		t.Failf("%v", err)
	}
}

// Equal fails the check unless got is want.
func Equal[V any](t *T, what string, got, want V) {
	if !reflect.DeepEqual(got, want) {
		t.Failf("%s is %.300s, want %.300s", what, show(got), show(want))
	}
}

func show(value any) string {
	switch value.(type) {
	case string, []string:
		return fmt.Sprintf("%q", value)
	}
	return fmt.Sprintf("%+v", value)
}

// Await waits until done reports true, and fails the check if that takes longer than Patience.
func (t *T) Await(what string, done func() bool) {
	if !t.Within(Patience, done) {
		t.Failf("gave up waiting until %s", what)
	}
}

// Within reports whether done becomes true within a limit.
func (t *T) Within(limit time.Duration, done func() bool) bool {
	deadline := time.Now().Add(limit)
	for pause := 2 * time.Millisecond; !done(); pause = min(2*pause, 250*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		select {
		case <-time.After(pause):
		case <-t.Context().Done():
			t.Failf("the check was cut short: %v", t.Context().Err())
		}
	}
	return true
}
