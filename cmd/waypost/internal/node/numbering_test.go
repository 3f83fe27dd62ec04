package node_test

import (
	"strconv"
	"testing"

	"github.com/google/uuid"
)

// midway is a task across two nodes whose answer is a piece for each number.
type midway struct {
	alice, bob *actor
	id         string
	lease      *reply
}

func (w *world) midway() *midway {
	alice, bob := w.pair()
	return &midway{alice, bob, alice.begin(bob, "count"), bob.pullAs("one", 1)}
}

func (m *midway) say(number int, fields ...any) {
	m.bob.site.w.Helper()
	m.bob.answerAll(under(m.lease, strconv.Itoa(number), fields...)).want(200, "items.0.status", "204")
}

func (m *midway) task() *reply { return m.alice.call(m.bob, "GetTask", object{"id": m.id}) }

// arrives says a piece, and waits until the caller has it as the last.
func (m *midway) arrives(number int) {
	m.bob.site.w.Helper()
	m.say(number)
	m.bob.site.w.until("result.artifacts.0.parts.#", strconv.Itoa(number+1), m.task)
}

func (m *midway) fails(cause string) *reply {
	m.bob.site.w.Helper()
	return m.alice.awaitTask(m.bob, m.id, "FAILED").want(200, "result.status.message.parts.0.text", "~"+cause)
}

const threePieces = `[{"text":"0"},{"text":"1"},{"text":"2"}]`

func TestARestoredCallersNodeIsSentWhatItLacks(t *testing.T) {
	for name, endsFirst := range map[string]bool{"a later piece shows the gap": false, "only a check shows it": true} {
		t.Run(name, func(t *testing.T) {
			each(t, func(w *world) {
				m := w.midway()
				m.arrives(0)
				backup := m.alice.site.backup()
				if m.arrives(1); endsFirst {
					m.say(2, "status", "completed")
					m.alice.awaitTask(m.bob, m.id, "COMPLETED")
				}
				if m.alice.site.restore(backup, w.engine); !endsFirst {
					m.say(2, "status", "completed")
				}
				m.alice.awaitTask(m.bob, m.id, "COMPLETED").want(200, "result.artifacts.0.parts", threePieces)
			})
		})
	}
}

func TestARestoredAgentsNodeFailsATaskThatItHasForgottenPartOf(t *testing.T) {
	each(t, func(w *world) {
		m := w.midway()
		m.arrives(0)
		backup := m.bob.site.backup()
		m.arrives(1)
		m.bob.site.restore(backup, w.engine)
		m.fails("restored from a backup").want(200, "result.artifacts.0.parts.#", "2")
		m.bob.await("GET /conversations/"+m.id, "status", "failed")
	})
}

func TestATaskThatTheAgentsNodeHasForgottenBeginsAgainOnlyIfNothingWasSaid(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		backup := bob.site.backup()
		begun := &midway{alice, bob, alice.begin(bob, "begun"), bob.pullAs("one", 1)}
		begun.arrives(0)
		untouched := alice.begin(bob, "untouched")
		bob.await("GET /conversations/"+untouched, "status", "submitted")
		bob.site.restore(backup, w.engine)
		bob.answer(bob.take().want(200, "conversation_id", untouched).at("id"), object{"payload": "done"}).want(201)
		alice.awaitTask(bob, untouched, "COMPLETED").want(200, "result.history.#", "1")
		begun.fails("no longer knows it")
	})
}

func TestAnAgentStopsATaskThatTheCallersNodeHasForgotten(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		backup := alice.site.backup()
		m := &midway{alice, bob, alice.begin(bob, "x"), bob.pullAs("one", 1)}
		m.arrives(0)
		alice.site.restore(backup, w.engine)
		m.say(1)
		bob.await("GET /conversations/"+m.id, "status", "failed")
		bob.answerAll(under(m.lease, "2")).want(200, "items.0.code", "conversation_finished")
	})
}

func TestARequestRepeatedAfterARestoreIsNotRunTwiceAndDoesNotHang(t *testing.T) {
	each(t, func(w *world) {
		alice, bob := w.pair()
		backup := alice.site.backup()
		send := func() string {
			params := object{"message": userMessage("x", "messageId", "m"), "configuration": object{"returnImmediately": true}}
			return alice.call(bob, "SendMessage", params, "Idempotency-Key", "once").at("result.task.id")
		}
		bob.await("GET /conversations/"+send(), "status", "submitted")
		alice.site.restore(backup, w.engine)
		alice.awaitTask(bob, send(), "FAILED").want(200, statusText, "~no longer agree")
		bob.do("GET /agents/me/messages?type=rine.v1.a2a_message", nil).want(200, "total", "1")
	})
}

func TestDroppingAPieceFailsItsTask(t *testing.T) {
	for name, entry := range map[string]string{"in the middle": "0", "the last": "1"} {
		t.Run(name, func(t *testing.T) {
			each(t, func(w *world) {
				m := w.midway()
				m.arrives(0)
				m.alice.site.stop()
				m.say(1)
				m.say(2, "status", "completed")
				admin, queue := m.bob.site.admin(), "/admin/queue/"+m.alice.site.Domain.String()
				number := admin.await("GET "+queue, "entries.#", "2").at("entries." + entry + ".number")
				admin.do("POST "+queue+"/drop", `{"numbers":[`+number+`]}`).want(200, "dropped", "1")
				m.alice.site.start()
				admin.do("POST "+queue+"/retry", nil).want(204)
				m.fails("dropped").want(200, "result.artifacts.0.parts.2", "")
			})
		})
	}
}

func TestAPeersNumbersAreOptionalButHeldTo(t *testing.T) {
	each(t, func(w *world) {
		bob, s, sam := w.approvedStranger()
		peer, conversation := s.node(bob.site), object{"id": uuid.NewString(), "initiator": sam.did, "task": true}
		numbered := func(number int) object {
			it := item(sam, bob, number)
			it["conversation"], it["number"] = conversation, number
			return it
		}
		check := func(heard int) *reply {
			return peer.deliver(object{"kind": "check", "id": uuid.NewString(), "from": sam.did, "to": bob.did, "conversation": conversation, "heard": heard})
		}
		check(0).want(200, "verdicts.0.code", "conversation_not_found")
		first, second, third := numbered(1), numbered(2), numbered(3)
		peer.deliver(first, third).want(200, "verdicts.0.verdict", "accepted", "verdicts.1.code", "gap", "verdicts.1.heard", "1")
		peer.deliver(first, second, third).want(200, "verdicts.0.verdict", "duplicate", "verdicts.1.verdict", "accepted", "verdicts.2.verdict", "accepted")
		third["status"] = object{"state": "open", "version": 5} // said again after a restore, at a later point
		peer.deliver(third).want(200, "verdicts.0.verdict", "refused", "verdicts.0.code", "task_diverged")
		peer.deliver(numbered(0)).want(200, "verdicts.0.verdict", "accepted")
		check(0).want(200, "verdicts.0.verdict", "accepted", "verdicts.0.heard", "3", "verdicts.0.code", "no_worker")

		eve := s.agent("eve")
		bob.site.decide("approve", eve)
		peer.deliver(object{"kind": "check", "id": uuid.NewString(), "from": eve.did, "to": bob.did, "conversation": conversation, "heard": 9}).
			want(200, "verdicts.0.verdict", "refused", "verdicts.0.heard", "")
		bob.do("GET /conversations/"+conversation["id"].(string), nil).want(200, "status", "submitted")
		peer.deliver(numbered(2)).want(200, "verdicts.0.code", "task_diverged")
	})
}
