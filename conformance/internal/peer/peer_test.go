package peer_test

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

// A sound node never shows that the peer would notice, so here one scripted node writes to another.
func TestPeerFailsTheCheckOfASenderThatMisbehaves(t *testing.T) {
	network, err := peer.Listen(peer.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer network.Close()
	type attempt struct {
		batch   protocol.Batch
		key     protocol.Key
		at      time.Time
		covered []string
		after   func(*protocol.Request)
	}
	for _, c := range []struct {
		want   string
		change func(*attempt)
	}{
		{"", func(*attempt) {}},
		{"SIG-1", func(a *attempt) { a.key = protocol.NewKey(a.key.ID) }},
		{"SIG-1", func(a *attempt) { a.after = func(r *protocol.Request) { r.Target += "&more" } }},
		{"SIG-2", func(a *attempt) { a.covered = a.covered[:3] }},
		{"SIG-3", func(a *attempt) { a.after = func(r *protocol.Request) { r.Body = append(r.Body, ' ') } }},
		{"SIG-4", func(a *attempt) { a.at = a.at.Add(-time.Hour) }},
		{"BAT-2", func(a *attempt) { a.batch.Items = slices.Repeat(a.batch.Items, protocol.MaxItems+1) }},
		{"BAT-3", func(a *attempt) { a.batch.To = a.batch.From }},
		{"an item lacks", func(a *attempt) { a.batch.Items[0].Conversation.Initiator = "" }},
		{"did not expect", func(a *attempt) { a.after = func(r *protocol.Request) { r.Target = "/federation/v1/inbox" } }},
	} {
		outcome := trial.Run(t.Context(), func(check *trial.T) {
			sender := network.Site(check).Node("", nil)
			receiver := network.Site(check).Node("", &sender.Document)
			item := sender.Agent("alice", sender).Begin(receiver.Agent("bob", receiver).DID, "hello")
			a := attempt{
				protocol.Batch{Version: 1, From: sender.DID, To: receiver.DID, Items: []protocol.Item{item}},
				sender.Key, time.Now(), protocol.Coverage(), func(*protocol.Request) {},
			}
			c.change(&a)
			r := protocol.NewRequest(http.MethodPost, receiver.Document.Endpoints(protocol.InboxService)[0], a.batch)
			a.after(r.SignCavage(a.key, a.at, a.covered...))
			_, err := r.Do(check.Context(), driver.NewClient(nil))
			check.Must(err)
			trial.Equal(check, "what was taken", receiver.Taken(protocol.KindMessage), []protocol.Item{item})
		})
		if (c.want == "") != (outcome.Failure == "") || !strings.Contains(outcome.Failure, c.want) {
			t.Errorf("the failure is %q, want %q", outcome.Failure, c.want)
		}
	}
}
