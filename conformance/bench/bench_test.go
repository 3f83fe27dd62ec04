// Package bench_test measures the built binary against its peers, side by side in one run.
// docs/performance.md has the command, the method and the figures.
package bench_test

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"waypost/conformance/internal/testbed"
)

const clients = 64

var (
	window = flag.Duration("window", 5*time.Second, "how long one measurement lasts")
	rounds = flag.Int("rounds", 3, "how many measurements of each contender a median is taken of")

	web      = &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: 2 * clients}}
	kibibyte = strings.Repeat("x", 1<<10)
)

type object = map[string]any

func TestMain(m *testing.M) {
	if address := os.Getenv(ceilingVariable); address != "" {
		panic(http.ListenAndServe(address, newCeiling()))
	}
	testbed.Main(m)
}

// call sends JSON, and decodes an answer that must be a success. Headers come in pairs.
func call(method, url string, body, out any, headers ...string) error {
	data, _ := json.Marshal(body)
	req, err := http.NewRequest(method, url, bytes.NewReader(data))
	if err != nil {
		return err
	}
	req.Header.Set("Content-Type", "application/json")
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	res, err := web.Do(req)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	if data, err = io.ReadAll(res.Body); err != nil || res.StatusCode >= http.StatusMultipleChoices {
		return fmt.Errorf("%s: %d %.200s: %w", url, res.StatusCode, data, err)
	}
	if out == nil {
		return nil
	}
	return json.Unmarshal(data, out)
}

// A step is one client's unit of work. It checks its own result.
type step func() error

// crowd makes n clients.
func crowd(n int, client func() step) []step {
	steps := make([]step, n)
	for i := range steps {
		steps[i] = client()
	}
	return steps
}

// drive has each client repeat its step while more allows, and returns how long every step took.
func drive(b *testing.B, steps []step, more func() bool) []time.Duration {
	b.Helper()
	took := make([][]time.Duration, len(steps))
	var running sync.WaitGroup
	for i, next := range steps {
		running.Go(func() {
			for more() {
				began := time.Now()
				if err := next(); err != nil {
					b.Error(err)
					return
				}
				took[i] = append(took[i], time.Since(began))
			}
		})
	}
	if running.Wait(); b.Failed() {
		b.FailNow()
	}
	return slices.Concat(took...)
}

func times(n int) func() bool {
	var done atomic.Int64
	return func() bool { return done.Add(1) <= int64(n) }
}

func during(d time.Duration) func() bool {
	end := time.Now().Add(d)
	return func() bool { return time.Now().Before(end) }
}

// A contender gives a rate a second each time that it is measured.
type contender struct {
	name    string
	measure func() float64
}

// steady warms a crowd up, and then counts its steps over a window.
func steady(b *testing.B, name string, steps []step) contender {
	drive(b, steps, during(*window/2))
	return contender{name, func() float64 {
		began := time.Now()
		return float64(len(drive(b, steps, during(*window)))) / time.Since(began).Seconds()
	}}
}

// race measures contenders in turn, so that a busy spell of the machine falls on all,
// and reports each one's median rate and its ratio to that of the first.
func race(b *testing.B, contenders ...contender) {
	b.Helper()
	rates := make([][]float64, len(contenders))
	for range *rounds {
		for i, c := range contenders {
			rates[i] = append(rates[i], c.measure())
		}
	}
	b.ReportMetric(0, "ns/op")
	for i, c := range contenders {
		b.Logf("%s: %.1f", c.name, rates[i])
		if b.ReportMetric(median(rates[i]), c.name+"/s"); i > 0 {
			b.ReportMetric(median(rates[i])/median(rates[0]), c.name+"/"+contenders[0].name)
		}
	}
}

func median[T float64 | time.Duration](values []T) T {
	return slices.Sorted(slices.Values(values))[len(values)/2]
}
