"""Users of the rine client and of the waypost command, on the two nodes that the Go test started."""

import json
import os
import subprocess
import time
import uuid

import pytest
import rine


def eventually(probe):
    deadline = time.monotonic() + 30
    while not (found := probe()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.05)
    return found


def secret():
    """Returns a new payload with the marker that the Go test looks for in databases and logs."""
    return {"text": f"{os.environ['MARKER']} {uuid.uuid4()} grüße"}


def payload_of(message):
    return message.plaintext and json.loads(message.plaintext)


class Node:
    def __init__(self, url, admin_key, folders):
        self.url, self.admin_key, self.folders = url, admin_key, folders
        self.home = folders.mktemp("home")

    def run(self, *args, key=""):
        env = {"WAYPOST_URL": self.url, "WAYPOST_ADMIN_KEY": self.admin_key, "WAYPOST_API_KEY": key}
        done = subprocess.run(
            [os.environ["WAYPOST"], *args, "--json"],
            env=env | {"WAYPOST_HOME": str(self.home)},
            capture_output=True,
            text=True,
            timeout=60,
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)


class Python:
    """An organisation that signed up through the rine client, with one agent."""

    def __init__(self, node, name):
        self.node, self.slug = node, "org-" + uuid.uuid4().hex[:8]
        self.folder = str(node.folders.mktemp("rine"))
        rine.onboard(node.url, self.folder, f"{self.slug}@example.com", self.slug, "An organisation")
        self.client = rine.SyncRineClient(api_url=node.url, config_dir=self.folder)
        self.agent = self.client.create_agent(name)
        self.id, self.handle = str(self.agent.id), self.agent.handle

    def read(self, sent_id):
        """Waits for a message, and returns it decrypted."""
        eventually(lambda: any(str(m.id) == str(sent_id) for m in self.client.inbox().items))
        return self.client.read(str(sent_id))

    def find(self, payload):
        """Waits for the message that decrypts to a payload."""
        return eventually(lambda: [m for m in self.client.inbox().items if payload_of(m) == payload])[0]


class Go:
    """An agent of a node's home organisation that uses the waypost command."""

    def __init__(self, node):
        added = node.run("agent", "add", "go-" + uuid.uuid4().hex[:8])
        self.node, self.id, self.handle, self.key = node, added["agent_id"], added["handle"], added["api_key"]
        self.run("keys", "create")

    def run(self, *args):
        return self.node.run(*args, key=self.key)

    def find(self, payload):
        return eventually(lambda: [m for m in self.run("inbox", "--all") if m.get("payload") == payload])[0]


def introduce(*users):
    for user in users:
        for other in users:
            if other.node is not user.node:
                user.node.run("peers", "allow", other.handle.split("@")[1])


@pytest.fixture(scope="session")
def nodes(tmp_path_factory):
    return [Node(n["URL"], n["AdminKey"], tmp_path_factory) for n in json.loads(os.environ["NODES"])]


@pytest.fixture(params=[(0, 0), (1, 1), (0, 1), (1, 0)], ids=["alpha", "beta", "alpha-beta", "beta-alpha"])
def route(request, nodes):
    """The node of who begins, and of who answers."""
    return [nodes[i] for i in request.param]
