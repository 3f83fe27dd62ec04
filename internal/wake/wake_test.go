package wake

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestWakeUpsAreKeptMergedAndScoped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var bus Bus
		a, b := bus.Watch("a"), bus.Watch("b")
		bus.Notify("a")
		bus.Notify("a")
		if !a.Wait(t.Context(), time.Second) {
			t.Error("a wake-up sent before the wait was lost")
		}
		if a.Wait(t.Context(), time.Second) {
			t.Error("two wake-ups were not merged")
		}
		if b.Wait(t.Context(), time.Second) {
			t.Error("another topic's watcher was woken")
		}
		a.Stop()
		b.Stop()
		if len(bus.topics) != 0 {
			t.Errorf("stopped watches left %d topics behind", len(bus.topics))
		}
	})
}
