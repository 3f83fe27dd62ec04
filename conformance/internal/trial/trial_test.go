package trial_test

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"

	"waypost/conformance/internal/trial"
)

func TestEveryEndIsReportedAndCleanedUpAfter(t *testing.T) {
	never := func() bool { return false }
	for want, check := range map[trial.Outcome]func(*trial.T, context.CancelFunc){
		{}:               func(*trial.T, context.CancelFunc) {},
		{Skip: "no way"}: func(c *trial.T, _ context.CancelFunc) { c.Skipf("no way"); c.Failf("went on") },
		{Failure: `step 2: the name is "a", want "b"`}: func(c *trial.T, _ context.CancelFunc) {
			c.Step("step %d", 2)
			trial.Equal(c, "the name", "a", "b")
		},
		{Failure: "gave up waiting until it happens"}: func(c *trial.T, _ context.CancelFunc) { c.Await("it happens", never) },
		{Failure: "from elsewhere"}: func(c *trial.T, _ context.CancelFunc) {
			go c.Errorf("from elsewhere")
			c.Await("it happens", never)
		},
		{Failure: "the check was cut short: context canceled"}: func(c *trial.T, interrupt context.CancelFunc) {
			interrupt()
			c.Await("it happens", never)
		},
		{Failure: "the check itself broke: oops"}: func(*trial.T, context.CancelFunc) { panic("oops") },
	} {
		synctest.Test(t, func(t *testing.T) {
			ctx, interrupt := context.WithCancel(t.Context())
			defer interrupt()
			var cleaned []int
			got := trial.Run(ctx, func(c *trial.T) {
				for i := range 2 {
					c.Cleanup(func() {
						c.Must(c.Context().Err())
						cleaned = append(cleaned, i)
					})
				}
				check(c, interrupt)
			})
			if got != want || !slices.Equal(cleaned, []int{1, 0}) {
				t.Errorf("got %+v after clean-ups %v, want %+v after both", got, cleaned, want)
			}
		})
	}
}
