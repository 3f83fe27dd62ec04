package node_test

import (
	"fmt"
	"strings"
	"sync"
	"testing"

	"waypost/cmd/waypost/internal/node"
	"waypost/internal/testenv"
)

// replicas returns two replicas of one node, and a function that kills their Valkey and returns one that starts it again.
func (w *world) replicas(edit func(*node.Settings)) (first, second *site, outage func() (end func())) {
	port := testenv.FreePort(w)
	kill := testenv.Valkey(w, port)
	first = w.node("beta", edit, func(s *node.Settings) {
		s.ValkeyURL, s.AdminKey = fmt.Sprint("valkey://127.0.0.1:", port), "one key for all"
	})
	second = w.node("beta", func(s *node.Settings) {
		*s = first.settings
		s.Data, s.Listen = w.TempDir(), "127.0.0.1:0"
	})
	await := func(up string) {
		for _, s := range []*site{first, second} {
			testenv.Eventually(w, "waypost_valkey_up is "+up, func() bool {
				return strings.Contains(string(s.admin().do("GET /metrics", nil).raw), "\nwaypost_valkey_up "+up)
			})
		}
	}
	await("1")
	return first, second, func() func() {
		kill()
		await("0")
		return func() { kill = testenv.Valkey(w, port); await("1") }
	}
}

func (a *actor) at(replica *site) *actor {
	moved := *a
	moved.site = replica
	return &moved
}

func TestAStreamOnOneReplicaHearsAnother(t *testing.T) {
	t.Parallel()
	w := newWorld(t, testenv.Postgres)
	first, second, outage := w.replicas(func(*node.Settings) {})
	alice, bob := first.agent("alice"), second.agent("bob")
	stream := alice.streamed(bob, "SendStreamingMessage", object{"message": userMessage("x")})
	stream.next()
	request := bob.take().at("id")
	hears := func(text string) {
		bob.answer(request, object{"type": "rine.v1.status_update", "payload": text}).want(201)
		stream.state("WORKING", "data.result.statusUpdate.status.message.parts.0.text", text)
	}
	hears("through Valkey")
	end := outage()
	hears("without it")
	end()
	hears("through it again")
}

func TestReplicasKeepOrderAndDeliverOnce(t *testing.T) {
	t.Parallel()
	w := newWorld(t, testenv.Postgres)
	first, second, outage := w.replicas(func(*node.Settings) {})
	bob := w.node("alpha").agent("bob")
	senders := []*actor{first.agent("alice"), first.agent("carol"), first.agent("dave")}
	const each = 40
	var sending sync.WaitGroup
	for _, sender := range senders {
		bob.site.decide("approve", sender)
		sending.Go(func() {
			for i := range each {
				sender.at([]*site{first, second}[i%2]).send(bob, i)
			}
		})
	}
	next := map[string]int{}
	for i := range each * len(senders) {
		m := bob.take()
		m.want(200, "payload", fmt.Sprint(next[m.at("sender_handle")]))
		if next[m.at("sender_handle")]++; i == 10 {
			outage()
		}
	}
	sending.Wait()
	bob.hasMessages(each * len(senders))
}

func TestReplicasShareARate(t *testing.T) {
	t.Parallel()
	w := newWorld(t, testenv.Postgres)
	first, second, outage := w.replicas(func(s *node.Settings) { s.CallerRate = 2 })
	// A replica that Valkey answers too slowly counts for itself, so a busy machine may need another try.
	tries := 0
	testenv.Eventually(t, "two replicas count together", func() bool {
		tries++
		alice := first.agent(fmt.Sprint("alice", tries))
		alice.hasMessages(0)
		alice.at(second).hasMessages(0)
		return alice.do("GET /agents", nil).status == 429
	})
	outage()
	bob := second.agent("bob")
	bob.hasMessages(0)
	bob.hasMessages(0)
	bob.do("GET /agents", nil).limited("from one caller")
}

func TestReplicasShareTheirLookups(t *testing.T) {
	t.Parallel()
	w := newWorld(t, testenv.Postgres)
	first, second, _ := w.replicas(func(*node.Settings) {})
	alpha, tries := w.node("alpha"), 0
	// Fetching a card stores nothing in the database. A slow answer from Valkey is a miss, so there may be more tries.
	testenv.Eventually(t, "one replica knows whom the other has looked up", func() bool {
		tries++
		card := "GET /a2a/" + alpha.agent(fmt.Sprint("bob", tries)).handle + "/agent.json"
		first.nobody().do(card, nil).want(200)
		alpha.stop()
		defer alpha.start()
		return second.nobody().do(card, nil).status == 200
	})
}

func TestAKeyThatOneReplicaHasSeenReplacedIsRefusedByAll(t *testing.T) {
	t.Parallel()
	w := newWorld(t, testenv.Postgres)
	first, second, _ := w.replicas(func(*node.Settings) {})
	bob, s := first.agent("bob"), w.stranger()
	sam := s.agent("sam")
	first.decide("approve", sam)
	for _, replica := range []*site{first, second} {
		s.node(replica).deliver(item(sam, bob, "old")).want(200, "verdicts.0.verdict", "accepted")
	}
	old := s.node(second)
	s.rotate()
	s.node(first).deliver(item(sam, bob, "new")).want(200, "verdicts.0.verdict", "accepted")
	old.deliver(item(sam, bob, "withdrawn")).want(401, "error", "signature_invalid")
	s.node(second).deliver(item(sam, bob, "new")).want(200, "verdicts.0.verdict", "accepted")
}
