package outbox

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"testing"
	"time"

	"waypost/internal/store"
	"waypost/internal/store/storetest"
	"waypost/internal/testenv"
	"waypost/internal/wake"
)

// stepper works a lane one round at a time, and notes the size of each call.
type stepper struct {
	*worker
	t      *testing.T
	calls  []int
	during func() error
}

func newStepper(t *testing.T, location string, verdict Verdict) *stepper {
	s := &stepper{t: t, during: func() error { return nil }}
	d := &destination{judge: func(*Entry) Verdict { return verdict }, settled: map[int64]Outcome{}}
	d.after = func(entries []*Entry) error {
		s.calls = append(s.calls, len(entries))
		return s.during()
	}
	o := New(storetest.Open(t, location), new(wake.Bus), slog.New(slog.DiscardHandler))
	s.worker = &worker{Outbox: o, courier: d, lane: "test:peer", maxEntries: 8, maxBytes: 1 << 20}
	return s
}

func (s *stepper) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *stepper) step(after string, calls ...int) {
	s.t.Helper()
	_, err := s.round(s.t.Context())
	if s.must(err); !slices.Equal(s.calls, calls) {
		s.t.Fatalf("after %s, the calls are %v, want %v", after, s.calls, calls)
	}
}

func TestOnlyARetryEndsAPauseEarly(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		s, ctx := newStepper(t, engine(t), Delivered), t.Context()
		s.must(s.Pause(ctx, s.lane, time.Hour))
		stage(t, s.Outbox, Entry{})
		s.step("a new entry")
		s.must(s.Pause(ctx, s.lane, time.Millisecond))
		write(t, s.Outbox, func(tx *store.Tx) error { return errors.Join(s.Nudge(tx, s.lane, ""), s.Revive(tx, s.lane)) })
		s.step("a shorter pause, a nudge and a sign of life")

		write(t, s.Outbox, func(tx *store.Tx) error {
			return store.Insert(tx, &Lane{Name: "test:down", RetryAt: store.Now().Add(time.Hour)})
		})
		running, stop := context.WithCancel(ctx)
		stopped := make(chan struct{})
		go func() { s.Run(running); close(stopped) }()
		testenv.Eventually(t, "a start ends another lane's back-off", func() bool {
			lane, _ := s.Lane(ctx, "test:down")
			return lane != nil && lane.RetryAt == 0
		})
		stop()
		<-stopped
		s.step("a restart")
		left, err := s.Paused(ctx, s.lane)
		if s.must(err); left < 30*time.Minute {
			t.Errorf("%s of the pause is left", left)
		}

		s.must(s.Retry(ctx, s.lane))
		s.step("a retry", 1)
		if held, err := store.Exists(s.db.Read(ctx), `SELECT 1 FROM holds`); held || err != nil {
			t.Errorf("the pause is still stored: %v", err)
		}
	})
}

func TestAPauseOutlastsTheAttemptThatMetIt(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		for _, failure := range []error{nil, errors.New("it answered 429")} {
			s := newStepper(t, engine(t), Postponed)
			s.during = func() error { return errors.Join(s.Pause(t.Context(), s.lane, time.Hour), failure) }
			stage(t, s.Outbox, Entry{})
			s.step("an entry", 1)
			s.must(s.Retry(t.Context(), s.lane))
			s.step("a retry", 1, 1)
			write(t, s.Outbox, func(tx *store.Tx) error { return s.Revive(tx, s.lane) })
			lane, err := s.Lane(t.Context(), s.lane)
			if s.must(err); lane.RetryAt < store.Now().Add(30*time.Minute) {
				t.Errorf("with %v: the lane is %+v", failure, lane)
			}
			if early, err := store.Exists(s.db.Read(t.Context()), `SELECT 1 FROM holds WHERE retry_at <= $1 AND NOT `+isPause, lane.RetryAt); early || err != nil {
				t.Errorf("a hold is due before the others have had a turn: %v", err)
			}
		}
	})
}

func TestAPauseDoesNotSplitBatches(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		s := newStepper(t, engine(t), Delivered)
		for range 8 {
			stage(t, s.Outbox, Entry{})
		}
		s.during = func() error {
			return errors.Join(s.Pause(t.Context(), s.lane, time.Hour), errors.New("it answered 429"))
		}
		s.step("eight entries", 8)
		s.must(s.Retry(t.Context(), s.lane))
		s.during = func() error { return errors.New("it did not answer in time") }
		s.step("a pause", 8, 8)
		s.must(s.Retry(t.Context(), s.lane))
		if _, err := s.round(t.Context()); err != nil || s.calls[2] >= 8 {
			t.Errorf("after a failure, the calls are %v, %v", s.calls, err)
		}
	})
}

func TestAPauseEndsByItself(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		d := &destination{judge: func(*Entry) Verdict { return Delivered }}
		o := run(t, storetest.Open(t, engine(t)), d)
		if err := o.Pause(t.Context(), "test:peer", 200*time.Millisecond); err != nil {
			t.Fatal(err)
		}
		stage(t, o, Entry{Ref: 1})
		d.await(t, Delivered, 1)
	})
}

func TestAPauseHoldsOnEveryReplica(t *testing.T) {
	location := testenv.Postgres(t)
	first, second := newStepper(t, location, Delivered), newStepper(t, location, Delivered)
	first.must(first.Pause(t.Context(), first.lane, time.Hour))
	stage(t, second.Outbox, Entry{})
	second.step("a pause at another replica")
}
