package checks

import (
	"slices"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/trial"
)

func pairChecks() []Check {
	return []Check{
		across("ADM-2", "first contact is held, approved, delivered in order and answered", firstContact),
		across("ADM-4", "a rejected first contact comes back to its sender", rejectedContact),
	}
}

// pair is what a check on two nodes starts with: Alice on the first, and Bob on the second.
type pair struct {
	*trial.T
	first, second *driver.Admin
	alice, bob    *driver.Agent
}

func newPair(t *trial.T, first, second *driver.Node) *pair {
	p := &pair{T: t, first: first.For(t), second: second.For(t)}
	p.alice, p.bob = p.first.AddAgent("alice"), p.second.AddAgent("bob")
	for _, node := range []*driver.Admin{p.first, p.second} {
		t.Cleanup(func() {
			for _, did := range node.Pending() {
				node.Reject(did)
			}
		})
	}
	return p
}

// knock has Alice send texts to Bob, and requires them to wait for approval on her node.
func (p *pair) knock(texts ...string) (sent []driver.Message) {
	needStrangers(p.T, p.second, p.first.Domain)
	for _, text := range texts {
		sent = append(sent, p.alice.Send(p.bob.Handle, text))
	}
	p.Await("the sender is on the pending list", func() bool { return slices.Contains(p.second.Pending(), p.alice.DID) })
	awaitDelivery(p.T, p.alice, sent[0], "awaiting_approval")
	inboxIs(p.T, p.bob)
	return sent
}

func firstContact(p *pair) {
	texts := numbers(6)
	sent := p.knock(texts[:3]...)

	p.Step("after approval")
	p.second.Approve(p.alice.DID)
	for _, text := range texts[3:] {
		p.alice.Send(p.bob.Handle, text)
	}
	received(p.T, p.bob, texts[len(texts)-1])
	inboxIs(p.T, p.bob, texts...)
	awaitDelivery(p.T, p.alice, sent[0], "delivered")
	got := received(p.T, p.bob, texts[0])
	trial.Equal(p.T, "the sender", []string{got.SenderHandle, got.SenderID}, []string{p.alice.Handle, p.alice.ID})

	p.Step("the answer")
	p.bob.Reply(got, "answer")
	answer := received(p.T, p.alice, "answer")
	trial.Equal(p.T, "what it belongs to", []string{answer.Conversation, answer.InReplyTo}, []string{sent[0].Conversation, sent[0].ID})
	trial.Equal(p.T, "the conversation's state", p.alice.Status(answer.Conversation), open)
	trial.Equal(p.T, "the first node's pending list", p.first.Pending(), nil)
}

func rejectedContact(p *pair) {
	sent := p.knock("1", "2")
	p.second.Reject(p.alice.DID)
	for _, message := range sent {
		comesBack(p.T, p.alice, message, "sender_rejected")
	}
	inboxIs(p.T, p.bob)
}
