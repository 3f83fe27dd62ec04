package relay

import (
	"context"
	"time"

	"waypost/internal/metrics"
	"waypost/internal/store"
)

func (l *ledger) measure(set *metrics.Set) {
	l.countStored = set.Counter("waypost_messages_total", "Messages stored, by whether they are for an inbox here or for another node.", "route")
	l.countFailed = set.Counter("waypost_messages_failed_total", "Messages that were refused, dropped or expired.", "route")
	set.Gauges(l.outboxGauges,
		metrics.Gauge{Name: "waypost_outbox_entries", Help: "Entries that wait to leave the node."},
		metrics.Gauge{Name: "waypost_outbox_held_entries", Help: "Those of them that their destination has told to wait, as for approval."},
		metrics.Gauge{Name: "waypost_outbox_oldest_seconds", Help: "The age of the oldest of them."},
		metrics.Gauge{Name: "waypost_outbox_failing_destinations", Help: "Destinations that something waits for and that could not be reached."},
	)
}

func (m *Message) route() string {
	if m.Outbound {
		return "node"
	}
	return "inbox"
}

func (l *ledger) outboxGauges() ([]float64, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	lanes, loads, err := l.outbox.Lanes(ctx)
	var entries, held, oldest, failing float64
	for _, lane := range lanes {
		if load, busy := loads[lane.Name]; busy {
			entries, held = entries+float64(load.Entries), held+float64(load.Held)
			if oldest = max(oldest, store.Now().Sub(load.Oldest).Seconds()); lane.LastError != "" {
				failing++
			}
		}
	}
	return []float64{entries, held, oldest, failing}, err
}
