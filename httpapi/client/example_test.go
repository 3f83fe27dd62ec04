package client_test

import (
	"context"
	"fmt"

	"waypost/httpapi/client"
)

func Example() {
	ctx := context.Background()
	node := startNode() // any node's URL would do
	defer node.stop()

	added := must(client.New(node.url, "").AddAgent(ctx, "alice", ""))
	alice, bob := client.New(node.url, added.APIKey), node.agent("bob")

	must(alice.Send(ctx, "bob", client.Draft{Payload: "Is the report ready?"}))
	request := must(bob.Pull(ctx, client.PullOptions{}))[0].Message
	must(bob.Answer(ctx, request, client.Draft{Payload: "Yes.", Ack: true}))

	for _, m := range must(alice.Transcript(ctx, request.ConversationID, 0)) {
		fmt.Println(m.Direction, string(m.Payload))
	}
	// Output:
	// sent "Is the report ready?"
	// received "Yes."
}

func ExampleKeyring() {
	ctx := context.Background()
	node := startNode()
	defer node.stop()

	alice, bob := node.agent("alice"), node.agent("bob")
	alice.Keys, bob.Keys = client.NewKeyring(node.folder+"/alice"), client.NewKeyring(node.folder+"/bob")
	alice.Notify = func(n client.Notice) { fmt.Println("notice:", n.Kind) }

	must(alice.Send(ctx, "bob", client.Draft{Payload: "Anyone can read this."}))
	must(bob.NewKeys(ctx))
	must(alice.Send(ctx, "bob", client.Draft{Payload: "Only Bob can read this."}))
	must(bob.NewKeys(ctx))
	must(alice.Send(ctx, "bob", client.Draft{Payload: "Is that still Bob?"}))

	for _, lease := range must(bob.Pull(ctx, client.PullOptions{Max: 3})) {
		fmt.Println(lease.Message.Encryption, lease.Message.Verified, string(lease.Message.Payload))
	}
	// Output:
	// notice: cleartext
	// notice: keys_made
	// notice: key_changed
	// none false "Anyone can read this."
	// hpke-hybrid-v1 true "Only Bob can read this."
	// hpke-hybrid-v1 true "Is that still Bob?"
}

func ExampleClient_CreateGroup() {
	ctx := context.Background()
	node := startNode()
	defer node.stop()

	alice, bob := node.agent("alice"), node.agent("bob")
	alice.Keys, bob.Keys = client.NewKeyring(node.folder+"/alice"), client.NewKeyring(node.folder+"/bob")
	must(bob.NewKeys(ctx))

	team := must(alice.CreateGroup(ctx, "team", client.GroupSettings{Policy: "majority"}))
	request := must(bob.Join(ctx, team.Handle, "May I?"))
	fmt.Println(must(alice.Vote(ctx, team.ID, request.ID, true)))

	must(alice.Send(ctx, team.Handle, client.Draft{Payload: "Welcome."}))
	for _, m := range must(bob.GroupHistory(ctx, team.ID, 10)) {
		fmt.Println(m.Encryption, string(m.Payload))
	}
	// Output:
	// approved
	// sender-key-v1 "Welcome."
}

func ExampleClient_SearchGroups() {
	ctx := context.Background()
	node := startNode()
	defer node.stop()

	must(node.agent("alice").CreateGroup(ctx, "roses", client.GroupSettings{Policy: "open", Description: new("For gardeners.")}))

	found := must(client.New(node.url, "").SearchGroups(ctx, client.Search{Text: "gardneres"}))
	fmt.Println(found.Total, found.Items[0].Description)
	// Output: 1 For gardeners.
}
