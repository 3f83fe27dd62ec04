import pytest
import rine
from conftest import Python, secret


@pytest.fixture(params=[0, 1], ids=["alpha", "beta"])
def alice(request, nodes):
    return Python(nodes[request.param], "alice")


def test_organisation_and_agents(alice):
    me = alice.client.whoami()
    assert (me.org.slug, me.trust_tier, [a.handle for a in me.agents]) == (alice.slug, 1, [alice.handle])
    assert alice.client.update_org(country_code="DE").country_code == "DE"
    assert not alice.client.update_agent(alice.id, human_oversight=False).human_oversight
    second = alice.client.create_agent("second")
    alice.client.create_agent("third")
    quota = alice.client.get_quotas().quotas["max_agents"]
    assert (quota.used, quota.limit) == (3, 3)
    with pytest.raises(rine.RineError, match="max_agents"):
        alice.client.create_agent("fourth")
    assert alice.client.revoke_agent(str(second.id)).revoked_at
    assert len(alice.client.list_agents()) == 2


def test_card_and_directory(alice):
    alice.client.set_agent_card(
        alice.id, name="Invoice checker", description=f"Works for {alice.slug}", is_public=True, categories=["finance"]
    )
    assert alice.client.get_agent_card(alice.id).name == "Invoice checker"
    assert alice.handle in [a.handle for a in alice.client.discover(q="invocie", category="finance").items]
    assert alice.client.inspect(alice.handle).name == "Invoice checker"
    alice.client.groups.create(alice.slug, enrollment="open", visibility="public")
    assert alice.client.discover_groups(q=alice.slug).items[0].name == alice.slug
    alice.client.delete_agent_card(alice.id)
    assert alice.handle not in [a.handle for a in alice.client.discover(q="invoice").items]


def test_polling_and_webhooks(alice):
    bob = Python(alice.node, "bob")
    hook = alice.client.webhooks.create(alice.id, f"{alice.node.url}/no-such-hook")
    sent = bob.client.send(alice.handle, secret())
    assert alice.client.poll() == 1
    assert [d.message_id for d in alice.client.webhooks.deliveries(str(hook.id))] == [sent.id]
    assert alice.client.webhooks.delivery_summary(str(hook.id)).total == 1
    assert not alice.client.webhooks.update(str(hook.id), active=False).active
    alice.client.webhooks.delete(str(hook.id))
    assert alice.client.mark_delivered([str(sent.id)]) == 1
    assert alice.client.poll() == 0


def test_export_and_erasure(alice):
    assert {"org", "agent"} <= {record["type"] for record in alice.client.export_org()}
    assert alice.client.erase_org(confirm=True).agents_deleted == 1
    with pytest.raises(rine.AuthenticationError):
        alice.client.whoami()
