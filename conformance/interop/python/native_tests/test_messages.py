import threading

import httpx
import pytest
from conftest import Go, Python, eventually, introduce, payload_of, secret


def drop_post_quantum_key(user):
    """Uploads the agent's keys again without the ML-KEM one, which makes senders use hpke-v1."""
    url = f"{user.node.url}/agents/{user.id}/keys"
    keys = httpx.get(url).json()
    del keys["pq_encryption_public_key"]
    httpx.post(url, json=keys, headers={"X-Api-Key": user.node.admin_key}).raise_for_status()


def test_send_read_reply(route):
    alice, bob = Python(route[0], "alice"), Python(route[1], "bob")
    introduce(alice, bob)
    question, answer = secret(), secret()
    sent = alice.client.send(bob.handle, question)
    got = bob.read(sent.id)
    assert (payload_of(got), got.verified, got.sender_handle) == (question, True, alice.handle)

    reply = bob.client.reply(str(got.id), answer)
    got = alice.read(reply.id)
    assert (payload_of(got), got.verified, got.conversation_id) == (answer, True, sent.conversation_id)

    conversation = str(sent.conversation_id)
    thread = alice.client.thread(conversation)
    assert [(e.direction, e.text) for e in thread] == [("sent", question["text"]), ("received", answer["text"])]
    assert {str(p.agent_id) for p in bob.client.get_conversation_participants(conversation)} == {alice.id, bob.id}
    bob.client.update_conversation_status(conversation, "completed")
    eventually(lambda: alice.client.get_conversation(conversation).status == "completed")


def test_send_and_wait_for_a_streaming_agent(route):
    alice, bob = Python(route[0], "alice"), Python(route[1], "bob")
    introduce(alice, bob)
    question, answer = secret(), secret()

    def serve():
        next(event for event in bob.client.stream() if event.event == "message")
        bob.client.reply(str(bob.find(question).id), answer)

    threading.Thread(target=serve, daemon=True).start()
    assert payload_of(alice.client.send_and_wait(bob.handle, question).reply) == answer


@pytest.mark.parametrize("version", ["hpke-v1", "hpke-hybrid-v1"])
def test_python_and_go_decrypt_each_other(route, version):
    python, go = Python(route[0], "alice"), Go(route[1])
    introduce(python, go)
    if version == "hpke-v1":
        drop_post_quantum_key(python)
        drop_post_quantum_key(go)
    question, answer = secret(), secret()
    python.client.send(go.handle, question)
    got = go.find(question)
    assert (got["encryption_version"], got["verified"]) == (version, True)

    got = python.read(go.run("reply", got["id"], answer["text"])["id"])
    assert (payload_of(got), got.encryption_version, got.verified) == (answer, version, True)
    assert go.run("keys", "show", python.handle)["verification_words"] == python.agent.verification_words


def test_a_message_after_a_rotation_is_read(route):
    python, go = Python(route[0], "alice"), Go(route[1])
    introduce(python, go)
    for payload in secret(), secret():
        go.run("send", python.handle, payload["text"])
        assert python.find(payload).verified
        python.client.rotate_keys(python.id)
        words = python.client.get_agent(python.id).verification_words
        assert go.run("keys", "show", python.handle)["verification_words"] == words
