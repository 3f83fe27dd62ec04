package checks

import (
	"net/http"
	"net/url"
	"strings"
	"time"

	"waypost/conformance/internal/peer"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func admissionChecks() []Check {
	return []Check{
		onEach("ADM-1", "records a stranger, and stores nothing of theirs", recordsStrangers),
		onEach("ADM-1", "answers retry when too many strangers wait", capsStrangers),
		onEach("ADM-2", "holds a pending sender's messages, and no one else's", holdsPending),
		onEach("ADM-3", "takes a stranger's answer, but no new conversation", takesAnswers),
		onEach("ADM-3", "lets an answer overtake what it holds", answersOvertake),
		onEach("ADM-4", "accepts an approved sender, and only that one", acceptsApproved),
		onEach("ADM-4", "refuses a rejected sender, answers included", refusesRejected),
		onEach("ADM-5", "tells an agent's node of each decision", announcesDecisions),
		onEach("ADM-5", "takes a decision as a hint, and lets the verdicts decide", takesHints),
		onEach("ADM-7", "admits an agent without a node in the same way", admitsLoneAgents),
		onEach("ADM-7", "makes an agent without a node sign host and body, and write only here", bindsLoneAgents),
	}
}

func recordsStrangers(s *scene) {
	needStrangers(s.T, s.node, s.peer.Host)
	items := s.series("1", "2", "")
	items[2].Type, items[2].Content, items[2].Status = "", protocol.Content{}, protocol.Status{State: canceled, Version: 1}
	for range 2 {
		s.post(protocol.Pending, items...)
		s.inboxIs()
		s.pendingIs(s.alice.DID)
	}
}

func capsStrangers(s *scene) {
	// The protocol names no number. This is above Waypost's for one node, and too few to fill its whole list.
	const crowd = 110
	s.network.NeedHosts(s.T, "would use up its share of the pending list")
	var waiting []string
	for _, name := range numbers(crowd) {
		agent := s.newAgent("stranger" + name)
		switch v := s.verdicts(s.peer.Signed(s.hello(agent)))[0]; v.Verdict {
		case protocol.Pending:
			waiting = append(waiting, agent.DID)
		case protocol.Retry:
			s.pendingIs(waiting...)
			s.inboxIs()
			return
		default:
			s.Failf("the verdict on stranger %s is %+v, want pending or retry", name, v)
		}
	}
	s.Skipf("the node lets more than %d strangers from one node wait", crowd)
}

// hold makes the scripted peer give a verdict on the message with a text, and on what follows it in
// its batch between the same two agents, answers aside. What comes without it is accepted, and so shows up out of order.
func (s *scene) hold(text, verdict string) {
	s.peer.Script(func(_ []protocol.Item, take func(peer.Judge) http.HandlerFunc) http.HandlerFunc {
		var held protocol.Item
		return take(func(item protocol.Item) (string, string) {
			if item.Content.Text() == text {
				held = item
			}
			if item.From == held.From && item.To == held.To && item.Conversation.Initiator == item.From {
				return verdict, "held_by_check"
			}
			return peer.Accept(item)
		})
	})
}

// holdPending has Bob send a message that the scripted peer answers with pending.
func (s *scene) holdPending(text string) {
	s.hold(text, protocol.Pending)
	awaitDelivery(s.T, s.bob, s.bob.Send(s.alice.DID, text), "awaiting_approval")
}

// hint tells the node of a decision on Bob.
func (s *scene) hint(standing string) {
	decision := protocol.Item{Kind: protocol.KindDecision, ID: protocol.NewID(), To: s.bob.DID, Standing: standing}
	s.expect(s.peer.Signed(decision), protocol.Accepted)
}

// release makes the scripted peer accept everything, and say that it has decided.
func (s *scene) release(standing string) {
	s.peer.Judge(peer.Accept)
	s.hint(standing)
}

func holdsPending(s *scene) {
	s.holdPending("1")
	s.bob.Send(s.alice.DID, "2")
	s.bob.Send(s.alice.DID, "3")
	s.bob.Send(s.newAgent("carol").DID, "to another")
	s.arrival(s.peer, "to another")
	s.node.AddAgent("dave").Send(s.alice.DID, "from another")
	s.takenIs(s.peer, "to another", "from another")
	s.Step("after approval")
	s.release("approved")
	s.takenIs(s.peer, "to another", "from another", "1", "2", "3")
}

func takesAnswers(s *scene) {
	needStrangers(s.T, s.node, s.peer.Host)
	sent, asked := s.ask("question")
	s.post(protocol.Accepted, s.alice.Answer(asked, "answer"))
	got := received(s.T, s.bob, "answer")
	trial.Equal(s.T, "what the answer belongs to", []string{got.Conversation, got.InReplyTo}, []string{sent.Conversation, sent.ID})
	s.pendingIs()

	s.Step("a new conversation, and an answer behind it")
	s.expect(s.peer.Signed(s.hello(s.alice), s.alice.Answer(asked, "second answer")), protocol.Pending, protocol.Accepted)
	s.inboxIs("answer", "second answer")
}

func answersOvertake(s *scene) {
	s.approve(s.alice.DID)
	_, question := s.tell("question")
	s.holdPending("held")
	s.bob.Reply(question, "answer")
	s.takenIs(s.peer, "answer")
	s.release("approved")
	s.takenIs(s.peer, "answer", "held")
}

func acceptsApproved(s *scene) {
	needStrangers(s.T, s.node, s.peer.Host)
	carol := s.newAgent("carol")
	items := []protocol.Item{s.alice.Begin(s.bob.DID, "from alice"), carol.Begin(s.bob.DID, "from carol")}
	s.post(protocol.Pending, items...)
	s.approve(s.alice.DID)
	s.expect(s.peer.Signed(items...), protocol.Accepted, protocol.Pending)
	s.inboxIs("from alice")
	s.pendingIs(carol.DID)
}

func refusesRejected(s *scene) {
	s.approve(s.alice.DID)
	begun, _ := s.tell("before")
	_, asked := s.ask("question")
	s.reject(s.alice.DID)
	s.post(refused("sender_rejected"), s.hello(s.alice), s.alice.Continue(begun.Conversation, s.bob.DID, "more"), s.alice.Answer(asked, "answer"))
	s.inboxIs("before")
	s.pendingIs()
}

func announcesDecisions(s *scene) {
	needStrangers(s.T, s.node, s.peer.Host)
	carol := s.newAgent("carol")
	s.post(protocol.Pending, s.hello(s.alice), s.hello(carol))
	s.approve(s.alice.DID)
	s.Await("the scripted peer is told of the approval", func() bool { return s.told(s.alice.DID, "approved") })
	s.reject(carol.DID)
	s.Await("the scripted peer is told of the rejection", func() bool { return s.told(carol.DID, "rejected") })
}

func takesHints(s *scene) {
	s.holdPending("held")
	s.Step("a hint of approval, while the verdict stays pending")
	before := len(s.peer.Offered())
	s.hint("approved")
	s.Await("the node tries again", func() bool { return len(s.peer.Offered()) > before })

	s.Step("a hint of rejection, while the verdict is accepted")
	s.release("rejected")
	s.takenIs(s.peer, "held")
	s.inboxIs()
}

// envelope is an ADMP message.
type envelope struct {
	Version   string            `json:"version"`
	From      string            `json:"from"`
	To        string            `json:"to"`
	Subject   string            `json:"subject"`
	Timestamp string            `json:"timestamp"`
	Body      map[string]string `json:"body"`
	Signature map[string]string `json:"signature,omitzero"`
}

func newEnvelope(from *peer.Agent, to, text string) envelope {
	return envelope{
		Version: "1.0", From: from.DID, To: to, Subject: "check", Timestamp: time.Now().UTC().Format(time.RFC3339), Body: map[string]string{"text": text},
	}
}

func (e envelope) sealed(key protocol.Key) envelope {
	// The last line is the correlation id, which is empty.
	text := strings.Join([]string{e.Timestamp, protocol.Hash(protocol.Encode(e.Body)), e.From, e.To, ""}, "\n")
	e.Signature = map[string]string{"alg": "ed25519", "kid": key.ID, "sig": key.Sign(text)}
	return e
}

func (s *scene) admp(key protocol.Key, agent, route string, body any, covered ...string) *protocol.Response {
	address := protocol.Origin(s.node.Domain) + "/api/agents/" + url.PathEscape(agent) + route
	return s.node.Do(protocol.NewRequest(http.MethodPost, address, body).SignCavage(key.As(strings.Split(key.ID, "#")[0]), time.Now(), covered...))
}

// submit sends an envelope over ADMP, in a request whose signature covers the given names.
func (s *scene) submit(key protocol.Key, e envelope, covered ...string) *protocol.Response {
	return s.admp(key, e.To, "/messages", e, covered...)
}

func admitsLoneAgents(s *scene) {
	needStrangers(s.T, s.node, s.peer.Host)
	lone := s.peer.Agent("lone", nil)
	e, all := newEnvelope(lone, s.bob.Handle, "hello"), protocol.Coverage()

	s.Step("a forged signature")
	s.statusIs(s.submit(protocol.NewKey(lone.DID), e, all...), http.StatusUnauthorized, "")
	s.storedNothing()

	s.Step("before approval")
	s.statusIs(s.submit(lone.Key, e, all...), http.StatusForbidden, "REGISTRATION_PENDING")
	s.inboxIs()
	s.pendingIs(lone.DID)

	s.Step("after approval")
	s.approve(lone.DID)
	s.Must(s.submit(lone.Key, e, all...).Into(nil))
	s.bob.Reply(received(s.T, s.bob, "hello"), "answer")
	var pulled struct {
		Envelope envelope `json:"envelope"`
	}
	s.Must(s.admp(lone.Key, lone.DID, "/inbox/pull", struct{}{}, all...).Into(&pulled))
	trial.Equal(s.T, "what the agent pulled", pulled.Envelope.Body["text"], "answer")
}

func bindsLoneAgents(s *scene) {
	lone := s.peer.Agent("lone", nil)
	s.approve(lone.DID)
	e, bodiless := newEnvelope(lone, s.bob.Handle, "hello"), []string{"(request-target)", "host", "date"}
	for _, c := range []struct {
		name     string
		envelope envelope
		covered  []string
	}{
		{"a signature without host", e, []string{"(request-target)", "date", "digest"}},
		{"neither a digest nor an envelope signature", e, bodiless},
		{"a forged envelope signature", e.sealed(protocol.NewKey(lone.Key.ID)), bodiless},
		{"a recipient on another node", newEnvelope(lone, s.alice.Handle, "relayed"), protocol.Coverage()},
	} {
		s.Step("%s", c.name)
		s.statusIs(s.submit(lone.Key, c.envelope, c.covered...), anyRefusal, "")
		s.inboxIs()
	}
	s.Step("an envelope signature in place of a digest")
	s.Must(s.submit(lone.Key, e.sealed(lone.Key), bodiless...).Into(nil))
	s.inboxIs("hello")
	s.bob.Send(s.alice.DID, "direct")
	s.takenIs(s.peer, "direct")
}
