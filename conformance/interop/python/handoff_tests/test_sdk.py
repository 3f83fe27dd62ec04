"""HandoffRail's own SDK against two nodes."""

import json
import os

import pytest
from handoffrail.sdk.client import HandoffRailClient
from handoffrail.sdk.exceptions import AuthenticationError, NotFoundError, ValidationError
from handoffrail.sdk.models import ChainHandoffRequest, PacketCreate, PacketUpdate

ALPHA, BETA = json.loads(os.environ["NODES"])
ALICE, BOB = json.loads(os.environ["AGENTS"])


def client(node, key):
    return HandoffRailClient(base_url=node["URL"] + "/api/v1", api_key=key, max_retries=0)


@pytest.fixture
def sdk():
    return client(ALPHA, client(ALPHA, ALPHA["AdminKey"]).create_api_key(name="tests").key)


def draft(tag, source="sales-01", target="billing-01", said="Upgrade me", kind=PacketCreate, **more):
    agents = {"source_agent": {"id": source, "name": "Sales"}, "target_agent": {"id": target, "name": "Billing"}}
    context = {"summary": f"About {tag}", "conversation_state": [{"role": "user", "content": said}]}
    return kind.from_dict({"metadata": {**agents, "tags": [tag]}, "context": context, **more})


def test_a_packet_is_created_listed_claimed_completed_and_chained(sdk):
    pending = {"id": "a1", "description": "Upgrade", "assignee": "billing-01", "deadline": "2030-01-01T00:00:00"}
    packet = sdk.create_packet(draft("life", actions={"pending": [pending]}))
    assert [p.id for p in sdk.list_packets(tags="life", status="created").packets] == [packet.id]
    assert sdk.claim_packet(packet.id, agent_id="billing-01", agent_name="Billing").metadata.claimed_at
    with pytest.raises(ValidationError, match="billing-01") as lost:
        sdk.claim_packet(packet.id, agent_id="billing-02", agent_name="Late")
    assert lost.value.status_code == 409
    decision = {"id": "d1", "decision": "Business tier", "rationale": "Asked for"}
    sdk.update_packet(packet.id, PacketUpdate.from_dict({"status": "in_progress", "decisions": [decision]}))
    done = sdk.complete_packet(packet.id)
    assert (done.status, done.decisions[0].id, done.actions.pending[0].deadline.year) == ("completed", "d1", 2030)
    history = [event.event_type for event in sdk.get_history(packet.id).events]
    assert history == ["created", "claimed", "in_progress", "completed"]
    assert sdk.list_audit_log(packet_id=str(packet.id)).total == 4

    child = sdk.chain_handoff(packet.id, draft("life", said="And bill me", kind=ChainHandoffRequest))
    assert child.parent_packet_id == packet.id
    assert [turn.content for turn in child.context.conversation_state] == ["Upgrade me", "And bill me"]
    sdk.delete_packet(child.id)
    with pytest.raises(NotFoundError):
        sdk.claim_packet(child.id, agent_id="x", agent_name="X")


def test_a_checkpoint_is_answered(sdk):
    packet = sdk.create_packet(draft("refund", hitl={"reason": "Large", "question": "Refund?", "options": ["Yes"]}))
    assert packet.id in [p.id for p in sdk.get_awaiting().packets]
    with pytest.raises(ValidationError, match="awaits a human"):
        sdk.claim_packet(packet.id, agent_id="x", agent_name="X")
    answered = sdk.respond_to_hitl(packet.id, response="Yes", responded_by="manager", notes="A regular")
    assert (answered.status, answered.hitl.response, answered.hitl.notes) == ("claimed", "Yes", "A regular")


def test_batches_pages_and_search(sdk):
    ids = [str(p.id) for p in sdk.batch_create_packets([draft("pelicans") for _ in range(3)]).created]
    first = sdk.list_packets(tags="pelicans", limit=2)
    assert len(first.packets + sdk.list_packets(tags="pelicans", cursor=first.next_cursor).packets) == 3
    assert sdk.search_packets("Pelicans").total == 3
    assert len(sdk.batch_claim_packets(ids[:2], "worker", "Worker").claimed) == 2
    completed = sdk.batch_complete_packets(ids)
    assert (len(completed.completed), [error.packet_id for error in completed.errors]) == (2, ids[2:])


def test_hooks_and_keys(sdk):
    hook = sdk.register_webhook(url=ALPHA["URL"] + "/nothing", events=["packet.failed"], secret="x" * 16)
    assert hook.id in [h.id for h in sdk.list_webhooks()]
    assert sdk.list_webhook_deliveries(hook.id) == []
    sdk.delete_webhook(hook.id)
    assert {(key.name, key.key) for key in sdk.list_api_keys()} == {("tests", None)}
    with pytest.raises(AuthenticationError):
        client(ALPHA, "hr_wrong").list_packets()


def test_a_packet_is_worked_on_at_another_node():
    alice, bob = client(ALPHA, ALICE["api_key"]), client(BETA, BOB["api_key"])
    packet = alice.create_packet(draft("far", source=ALICE["handle"], target=BOB["handle"]))
    inbox = bob._client.post(BETA["URL"] + "/agents/me/inbox/pull", json={"wait_sec": 25}).json()
    assert inbox["items"][0]["message"]["payload"]["id"] == str(packet.id)
    bob.claim_packet(packet.id, agent_id=BOB["handle"], agent_name="Bob")
    bob.update_packet(packet.id, PacketUpdate(status="in_progress"))
    bob.complete_packet(packet.id)
    assert alice.get_packet(packet.id).status == "completed"
    assert alice.get_history(packet.id).events[-1].actor == "agent:" + BOB["handle"]
