package checks

import (
	"encoding/base64"
	"net/http"

	"waypost/conformance/internal/driver"
	"waypost/conformance/internal/protocol"
	"waypost/conformance/internal/trial"
)

func taskRefusalChecks() []Check {
	return []Check{
		nearAndFar("A2A-14", "an agent with A2A off has no card and gets no task", disablesTasks),
		nearAndFar("A2A-14", "an agent that refuses cleartext gets only encrypted tasks", requiresEncryption),
		onEach("A2A-14", "refuses another node's task with a2a_disabled or cleartext_refused", refusesTasks),
		onEach("A2A-14", "rejects a task that another node refuses with either code", rejectsRefusedTasks),
	}
}

const (
	enabledSetting   = "a2a_enabled"
	cleartextSetting = "a2a_accept_cleartext"
	disabledCode     = "a2a_disabled"
	cleartextCode    = "cleartext_refused"
)

// ciphertext returns bytes whose base64 and base64url differ, as a part and as a message's content.
func ciphertext() (protocol.Part, protocol.Content) {
	const version = "hpke-v1"
	raw := []byte{0xfb, 0xff, 0xfe, 1}
	return protocol.Part{Raw: raw, Metadata: object{"encryption_version": version}},
		protocol.Content{Encrypted: base64.RawURLEncoding.EncodeToString(raw), Encryption: version}
}

func disablesTasks(c *call) {
	c.bob.SetA2A(enabledSetting, false)
	if params := driver.Blocking(protocol.Ask("refused")); c.far {
		taskIs(c.T, c.client.Send(params), rejected)
	} else {
		answerIs(c.T, c.client.Try("SendMessage", params), http.StatusNotFound, driver.RequestID, protocol.ServerError)
	}
	awaitNoCard(c.T, c.client)

	c.Step("with A2A on again")
	c.bob.SetA2A(enabledSetting, true)
	c.begin("taken")
	inboxIs(c.T, c.bob, "taken")
}

func requiresEncryption(c *call) {
	c.bob.SetA2A(cleartextSetting, false)
	part, content := ciphertext()
	message := protocol.Ask("clear")
	for _, message.Parts = range []protocol.Parts{message.Parts, {{Raw: part.Raw}}, {part, {Text: "clear"}}} {
		errs(c.T, c.client, protocol.UnsupportedContent, "SendMessage", driver.Blocking(message))
	}
	c.Step("an encrypted message")
	message.Parts = protocol.Parts{part}
	task := c.client.Send(driver.Immediate(message))
	got := awaitOne(c.T, "the agent has the request", c.bob.Inbox, func(m driver.Message) bool { return m.Conversation == task.ID })
	trial.Equal(c.T, "its ciphertext and version", []string{got.Encrypted, got.Encryption}, []string{content.Encrypted, content.Encryption})
	trial.Equal(c.T, "the number of messages in the inbox", len(c.bob.Inbox()), 1)
}

func refusesTasks(s *scene) {
	s.approve(s.alice.DID)
	for setting, code := range map[string]string{enabledSetting: disabledCode, cleartextSetting: cleartextCode} {
		s.Step("with %s off", setting)
		bob := s.node.AddAgent("to-" + protocol.NewID()[:8])
		earlier := s.alice.Assign(bob.DID, "earlier")
		s.post(protocol.Accepted, earlier)
		bob.SetA2A(setting, false)
		s.post(refused(code), s.alice.Assign(bob.DID, "refused"))
		s.post(protocol.Accepted, s.alice.Begin(bob.DID, "no task"))
		inboxIs(s.T, bob, "earlier", "no task")
		s.post(protocol.Accepted, s.cancellation(earlier))
		toldOfCancellation(s.T, bob, earlier.Conversation.ID)
	}
	s.Step("an encrypted task, with %s off", cleartextSetting)
	s.bob.SetA2A(cleartextSetting, false)
	item := s.alice.Assign(s.bob.DID, "")
	_, item.Content = ciphertext()
	s.post(protocol.Accepted, item)
}

func rejectsRefusedTasks(s *scene) {
	client := s.bob.Client(s.alice.Handle)
	for _, code := range []string{disabledCode, cleartextCode} {
		s.Step("the code %s", code)
		s.peer.Judge(func(protocol.Item) (string, string) { return protocol.Refused, code })
		awaitTask(s.T, client, client.Begin("task").ID, rejected)
	}
}
