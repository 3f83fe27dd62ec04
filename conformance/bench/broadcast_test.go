package bench_test

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"

	"waypost/conformance/internal/testbed"
)

// broadcasts makes a group with half of its members on each of two nodes. A step is one post, until the other node has handed it out.
func broadcasts(b *testing.B, members int) []step {
	home := testbed.Start(b, testbed.Options{Name: "alpha"})
	other := testbed.Start(b, testbed.Options{Name: "beta"})
	home.Admin("peers", "allow", other.Domain)
	author, reader := home.AddAgent("author"), other.AddAgent("reader")
	var group struct{ ID, Handle string }
	if err := call(http.MethodPost, home.URL+"/groups", object{"name": "all", "enrollment_policy": "open", "visibility": "public"}, &group, "X-Api-Key", author.APIKey); err != nil {
		b.Fatal(err)
	}
	if output, err := other.Command(reader.APIKey, "group", "join", group.Handle).CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, output)
	}
	var made atomic.Int64
	drive(b, crowd(4, func() step {
		return func() error {
			number := made.Add(1)
			node := []*testbed.Node{home, other}[number%2]
			agent, err := addAgent(node, fmt.Sprint("member-", number))
			if err != nil {
				return err
			}
			return call(http.MethodPost, node.URL+"/groups/"+group.ID+"/join", object{}, nil, "X-Api-Key", agent.APIKey)
		}
	}), times(members-2))
	return []step{func() error {
		var sent struct{ ID string }
		var got struct{ Items []object }
		post := object{"to_handle": group.Handle, "type": "bench.v1.text", "payload": kibibyte}
		if err := call(http.MethodPost, home.URL+"/messages", post, &sent, "X-Api-Key", author.APIKey); err != nil {
			return err
		}
		// A node stores all its members' copies in one commit.
		err := call(http.MethodPost, other.URL+"/agents/me/inbox/pull", object{"wait_sec": 10, "lease_sec": 3600}, &got, "X-Api-Key", reader.APIKey)
		if err != nil || len(got.Items) != 1 {
			return fmt.Errorf("%s did not arrive: %w", sent.ID, err)
		}
		return nil
	}}
}

func BenchmarkBroadcast(b *testing.B) {
	race(b, steady(b, "to-1000", broadcasts(b, 1000)), steady(b, "to-100", broadcasts(b, 100)))
}
