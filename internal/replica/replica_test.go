package replica

import (
	"fmt"
	"log/slog"
	"sync"
	"testing"
	"time"

	"waypost/internal/testenv"
	"waypost/internal/wake"
)

// The links here do not poll, so a wake-up can only have come through Valkey.
func TestAWakeUpCrossesToTheSameNodesReplicas(t *testing.T) {
	port := testenv.FreePort(t)
	testenv.Valkey(t, port)
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	join := func(domain string) *wake.Bus {
		bus := new(wake.Bus)
		l, err := New(fmt.Sprint("redis://127.0.0.1:", port), domain, bus, slog.New(slog.DiscardHandler))
		if err != nil {
			t.Fatal(err)
		}
		running.Go(func() { _ = l.session(t.Context()) })
		testenv.Eventually(t, "it is up", l.Up)
		return bus
	}
	first, second, other := join("a.example"), join("a.example"), join("b.example")
	heard := func(from *wake.Bus, watch *wake.Watch, topic string) {
		t.Helper()
		if from.Notify(topic); !watch.Wait(t.Context(), time.Minute) {
			t.Fatalf("%s was not heard", topic)
		}
	}
	// Each has greeted the other by waking everything. These come after that.
	for _, topic := range []string{"one", "two"} {
		heard(first, second.Watch(topic), topic)
		heard(second, first.Watch(topic+" back"), topic+" back")
	}
	unrelated, foreign := second.Watch("unrelated"), other.Watch("three")
	heard(first, second.Watch("three"), "three")
	if unrelated.Woken() || foreign.Woken() {
		t.Error("a waiter was woken for nothing")
	}
}

func TestTheShelfIgnoresWhatItsReplicasDidNotWrite(t *testing.T) {
	port := testenv.FreePort(t)
	testenv.Valkey(t, port)
	l, err := New(fmt.Sprint("valkey://127.0.0.1:", port), "a.example", new(wake.Bus), slog.New(slog.DiscardHandler))
	if err != nil {
		t.Fatal(err)
	}
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	running.Go(func() { l.Run(t.Context()) })
	own, intruder := l.Shelf("secret"), l.Shelf("guess")
	for writer, data := range map[*Shelf]string{own: "true", intruder: "forged"} {
		testenv.Eventually(t, "its writer reads it back", func() bool {
			writer.Store(data, []byte(data), time.Minute)
			return string(writer.Load(data)) == data
		})
	}
	if got := own.Load("forged"); got != nil {
		t.Errorf("got %q", got)
	}
}
