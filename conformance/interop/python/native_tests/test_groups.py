import pytest
import rine
from conftest import Go, Python, eventually, introduce, payload_of, secret


def sees(user, group, members):
    eventually(lambda: len(user.client.groups.members(group.handle)) == members)


def test_posts_in_an_open_group(route):
    alice, bob, go = Python(route[0], "alice"), Python(route[1], "bob"), Go(route[1])
    introduce(alice, bob, go)
    group = alice.client.groups.create("team", enrollment="open", visibility="public")
    assert bob.client.groups.join(group.handle).status == "joined"
    go.run("group", "join", group.handle)
    sees(alice, group, 3)

    first, second, third = secret(), secret(), secret()
    assert alice.client.send(group.handle, first).encryption_version == "sender-key-v1"
    assert bob.find(first).verified and go.find(first)["verified"]
    bob.client.send(group.handle, second)
    assert alice.find(second).verified and go.find(second)["verified"]
    assert go.run("send", group.handle, third["text"])["encryption_version"] == "sender-key-v1"
    assert alice.find(third).verified and bob.find(third).verified


def test_invitation_vote_and_removal(route):
    alice, bob, carol = Python(route[0], "alice"), Python(route[1], "bob"), Python(route[1], "carol")
    introduce(alice, bob, carol)
    group = alice.client.groups.create("board", enrollment="closed", visibility="public")
    assert alice.client.groups.invite(group.handle, bob.handle).status == "invited"
    eventually(bob.client.groups.list_invites)
    assert bob.client.groups.join(group.handle).status == "joined"

    alice.client.groups.update(group.handle, enrollment="unanimity")
    request = str(carol.client.groups.join(group.handle).request.id)
    assert alice.client.groups.vote(group.handle, request, "approve").status == "pending"
    eventually(lambda: bob.client.groups.list_requests(group.handle))
    assert bob.client.groups.vote(group.handle, request, "approve").status == "approved"
    sees(alice, group, 3)

    before, after = secret(), secret()
    alice.client.send(group.handle, before)
    bob.find(before)
    carol.find(before)
    alice.client.groups.remove_member(group.handle, carol.id)
    alice.client.send(group.handle, after)
    bob.find(after)
    assert after not in [payload_of(m) for m in carol.client.inbox().items]
    with pytest.raises(rine.RineError):
        carol.client.send(group.handle, secret())
