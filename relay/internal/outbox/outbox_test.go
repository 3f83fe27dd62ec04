package outbox

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"waypost/internal/store"
	"waypost/internal/store/storetest"
	"waypost/internal/testenv"
	"waypost/internal/wake"
)

// destination is a courier that plays a receiver: judge gives each entry's
// verdict, and what is delivered is kept once, as a real one would keep it.
type destination struct {
	mu       sync.Mutex
	judge    func(*Entry) Verdict
	after    func(entries []*Entry) error // may lose the answer
	arrived  []*Entry
	settled  map[int64]Outcome
	capacity int
}

func (d *destination) Capacity() (int, int64) { return max(d.capacity, 1), 1 << 20 }

func (d *destination) Deliver(_ context.Context, _ string, entries []*Entry) ([]Outcome, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	outcomes, waiting := make([]Outcome, len(entries)), map[string]Verdict{}
	for i, entry := range entries {
		verdict := max(waiting[entry.holdName(Postponed)], waiting[entry.holdName(Gated)])
		if slices.ContainsFunc(d.arrived, func(e *Entry) bool { return e.Seq == entry.Seq }) {
			verdict = Delivered
		} else if verdict == Unsent {
			if verdict = d.judge(entry); verdict == Delivered {
				d.arrived = append(d.arrived, entry)
			}
		}
		if outcomes[i].Verdict = verdict; verdict >= Postponed {
			waiting[entry.holdName(verdict)] = verdict
		}
	}
	if d.after != nil {
		if err := d.after(entries); err != nil {
			return nil, err
		}
	}
	return outcomes, nil
}

func (d *destination) Settle(tx *store.Tx, entry *Entry, outcome Outcome) error {
	tx.AfterCommit(func() { d.with(func() { d.settled[entry.Ref] = outcome }) })
	return nil
}

func (d *destination) with(fn func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	fn()
}

func (d *destination) await(t *testing.T, verdict Verdict, refs ...int64) {
	t.Helper()
	testenv.Eventually(t, fmt.Sprintf("entries %v have verdict %d", refs, verdict), func() (done bool) {
		d.with(func() {
			done = !slices.ContainsFunc(refs, func(ref int64) bool { return d.settled[ref].Verdict != verdict })
		})
		return done
	})
}

func run(t *testing.T, db *store.DB, d *destination) *Outbox {
	d.with(func() { d.settled = map[int64]Outcome{} })
	o := New(db, new(wake.Bus), slog.New(slog.DiscardHandler))
	o.Employ("test", d)
	var running sync.WaitGroup
	running.Go(func() { o.Run(t.Context()) })
	t.Cleanup(running.Wait)
	return o
}

func write(t *testing.T, o *Outbox, fn func(*store.Tx) error) {
	t.Helper()
	if err := o.db.Write(t.Context(), nil, fn); err != nil {
		t.Fatal(err)
	}
}

func stage(t *testing.T, o *Outbox, entry Entry) {
	t.Helper()
	if entry.Lane = "test:peer"; entry.ExpiresAt == 0 {
		entry.ExpiresAt = store.Now().Add(time.Hour)
	}
	write(t, o, func(tx *store.Tx) error { return o.Stage(tx, &entry) })
}

func TestOrderSurvivesHoldsAndLostAnswers(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		for seed := range uint64(3) {
			staging, judging := rand.New(rand.NewPCG(seed, 1)), rand.New(rand.NewPCG(seed, 2))
			approved := map[string]bool{"0": true}
			d := &destination{capacity: 7}
			d.judge = func(e *Entry) Verdict {
				if e.Gated && !approved[e.Sender] {
					return Gated
				}
				return []Verdict{Delivered, Postponed}[judging.IntN(12)/11]
			}
			d.after = func([]*Entry) error {
				return []error{nil, errors.New("the answer was lost"), ErrTooMuch}[max(judging.IntN(40)-37, 0)]
			}
			o := run(t, storetest.Open(t, engine(t)), d)
			var refs []int64
			for ref := range int64(120) {
				refs = append(refs, ref)
				stage(t, o, Entry{Ref: ref, Sender: fmt.Sprint(staging.IntN(3)), Recipient: fmt.Sprint(staging.IntN(2)), Gated: staging.IntN(4) > 0})
				if sender := fmt.Sprint(ref / 50); ref%50 == 0 {
					d.with(func() { approved[sender] = true })
					write(t, o, func(tx *store.Tx) error { return o.Nudge(tx, "test:peer", sender) })
				}
			}
			d.await(t, Delivered, refs...)
			d.with(func() {
				for i, late := range d.arrived {
					for _, early := range d.arrived[:i] {
						mayOvertake := late.Gated && !early.Gated && late.Sender != "0"
						if early.Ref > late.Ref && early.Sender == late.Sender && early.Recipient == late.Recipient && !mayOvertake {
							t.Fatalf("seed %d: %+v overtook %+v", seed, early, late)
						}
					}
				}
			})
			if left, err := store.Value[int](o.db.Read(t.Context()), `SELECT (SELECT COUNT(*) FROM outbox) + (SELECT COUNT(*) FROM holds)`); left != 0 || err != nil {
				t.Errorf("%d rows are left, %v", left, err)
			}
		}
	})
}

func TestAHoldParksOneSenderAndIsProbedByOneEntry(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		offered := map[int64]bool{}
		d := &destination{capacity: 100}
		d.judge = func(e *Entry) Verdict {
			return map[bool]Verdict{true: Gated, false: Delivered}[e.Gated && e.Sender == "stranger"]
		}
		d.after = func(entries []*Entry) error {
			for _, e := range entries {
				offered[e.Ref] = true
			}
			return nil
		}
		o := run(t, storetest.Open(t, engine(t)), d)
		stage(t, o, Entry{Ref: 1, Sender: "stranger", Gated: true})
		d.await(t, Gated, 1)
		stage(t, o, Entry{Ref: 2, Sender: "stranger", Gated: true})
		stage(t, o, Entry{Ref: 3, Sender: "friend", Gated: true})
		stage(t, o, Entry{Ref: 4, Sender: "stranger"})
		d.await(t, Gated, 1, 2)
		d.await(t, Delivered, 3, 4)
		d.with(func() {
			if offered[2] {
				t.Error("an entry behind a hold was sent")
			}
		})
	})
}

func TestANudgeDuringAnAttemptIsNotLost(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		o := New(storetest.Open(t, engine(t)), new(wake.Bus), slog.New(slog.DiscardHandler))
		d := &destination{judge: func(*Entry) Verdict { return Gated }, settled: map[int64]Outcome{}}
		w := &worker{Outbox: o, courier: d, lane: "test:peer", maxEntries: 1}
		stage(t, o, Entry{Sender: "alice", Gated: true})
		for _, nudge := range []bool{true, false} {
			d.after = func([]*Entry) error {
				if nudge {
					write(t, o, func(tx *store.Tx) error { return o.Nudge(tx, w.lane, "alice") })
				}
				return nil
			}
			if _, err := w.round(t.Context()); err != nil {
				t.Fatal(err)
			}
			if h, err := store.One[hold](o.db.Read(t.Context()), ""); err != nil || (h.RetryAt == 0) != nudge {
				t.Errorf("nudged %v: the hold is %+v, %v", nudge, h, err)
			}
		}
	})
}

func TestEntriesExpireWithTheCause(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		d := &destination{judge: func(*Entry) Verdict { return Postponed }, after: func([]*Entry) error { return errors.New("no route") }}
		o := run(t, storetest.Open(t, engine(t)), d)
		stage(t, o, Entry{Ref: 1})
		testenv.Eventually(t, "an attempt is recorded", func() bool {
			tried, _ := store.Exists(o.db.Read(t.Context()), `SELECT 1 FROM attempts WHERE error = 'no route' AND entries = 1`)
			return tried
		})
		stage(t, o, Entry{Ref: 2, ExpiresAt: store.Now().Add(50 * time.Millisecond)})
		d.await(t, Refused, 2)
		d.with(func() {
			if want := (Outcome{Verdict: Refused, Code: "expired", Detail: "it expired before its arrival was confirmed: no route"}); len(d.settled) != 1 || d.settled[2] != want {
				t.Errorf("got %+v", d.settled)
			}
		})
	})
}

func TestRevivingEndsTheBackOff(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		d := &destination{judge: func(*Entry) Verdict { return Delivered }}
		o := run(t, storetest.Open(t, engine(t)), d)
		stage(t, o, Entry{Ref: 1})
		d.await(t, Delivered, 1)
		write(t, o, func(tx *store.Tx) error { return tx.Do(`UPDATE lanes SET retry_at = $1`, store.Now().Add(time.Hour)) })
		stage(t, o, Entry{Ref: 2})
		write(t, o, func(tx *store.Tx) error { return o.Revive(tx, "test:peer") })
		d.await(t, Delivered, 2)
	})
}

func TestOneReplicaAtATimeHasALane(t *testing.T) {
	location := testenv.Postgres(t)
	var workers [2]*worker
	for i := range workers {
		workers[i] = &worker{Outbox: New(storetest.Open(t, location), new(wake.Bus), slog.New(slog.DiscardHandler)), lane: "test:peer"}
	}
	stage(t, workers[0].Outbox, Entry{})
	lease := func(w *worker) (func(), bool) { return w.lease(context.WithCancel(t.Context())) }
	release, first := lease(workers[0])
	if _, second := lease(workers[1]); !first || second {
		t.Fatalf("owned by the first: %v, by the second: %v", first, second)
	}
	release()
	release, second := lease(workers[1])
	if !second {
		t.Fatal("a released lane could not be leased")
	}
	release()
}

func TestBackOffStartsSmallAndIsCapped(t *testing.T) {
	var outage time.Duration
	seen := map[time.Duration]bool{}
	for tries := int64(1); outage < 48*time.Hour; tries++ {
		delay := backoff(tries, outage)
		if delay <= 0 || delay > 5*time.Minute || (tries == 1 && delay > time.Second) ||
			(outage < time.Minute && delay+scanInterval > 10*time.Second) || (outage > time.Hour && delay < time.Minute) {
			t.Fatalf("try %d, after %s: waits %s", tries, outage, delay)
		}
		outage, seen[delay] = outage+delay, true
	}
	if len(seen) < 100 {
		t.Errorf("only %d different delays: there is no jitter", len(seen))
	}
}

func TestABatchThatIsTooSlowIsSplit(t *testing.T) {
	storetest.Each(t, func(t *testing.T, engine storetest.Engine) {
		d := &destination{capacity: 100, judge: func(*Entry) Verdict { return Delivered }}
		d.after = func(entries []*Entry) error {
			if len(entries) > 2 {
				return errors.New("it did not answer in time")
			}
			return nil
		}
		db := storetest.Open(t, engine(t))
		for ref := range int64(8) {
			stage(t, New(db, new(wake.Bus), nil), Entry{Ref: ref, Size: 100 << 10})
		}
		run(t, db, d)
		d.await(t, Delivered, 0, 1, 2, 3, 4, 5, 6, 7)
	})
}
