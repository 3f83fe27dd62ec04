package cli

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
)

const (
	leastHeadroom = 32 << 20
	leastPercent  = 40
)

// paceCollector lets the heap grow by 32 MiB or 40%, whichever is more, between
// collections. Go's own rule, 100%, collects a node's small heap twenty times a
// second under load, and doubles a large one. GOGC still overrides it.
func paceCollector() {
	if os.Getenv("GOGC") == "" {
		pace(0)
	}
}

func pace(int) {
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/gc/scan/stack:bytes"}}
	metrics.Read(samples)
	live := max(samples[0].Value.Uint64()+samples[1].Value.Uint64(), 4<<20)
	debug.SetGCPercent(int(max(100*leastHeadroom/live, leastPercent)))
	runtime.AddCleanup(new(*int), pace, 0) // it runs after the next collection
}
