"""The clients and the push receiver of the tests. The Go tests say whom they call, and as whom."""

import json
import os
import queue
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import httpx
import jwt
import pytest
from a2a.client import ClientConfig, create_client
from a2a.types import StreamResponse
from a2a.utils.signing import create_signature_verifier
from google.protobuf.json_format import ParseDict


@pytest.fixture(scope="session")
def anyio_backend():
    return "asyncio"


@pytest.fixture(scope="session")
def agent_url():
    return os.environ["AGENT_URL"]


@pytest.fixture(scope="session")
async def http():
    async with httpx.AsyncClient(headers={"Authorization": f"Bearer {os.environ['API_KEY']}"}, timeout=20) as client:
        yield client


@pytest.fixture(params=["JSONRPC", "HTTP+JSON"])
def connect(request, agent_url, http):
    """Makes a client from the agent's URL alone. It speaks one binding, and fails if the card lacks it."""

    def make(streaming, httpx_client=http):
        config = ClientConfig(streaming, httpx_client=httpx_client, supported_protocol_bindings=[request.param])
        return create_client(agent_url, config)

    return make


@pytest.fixture
async def client(connect):
    return await connect(streaming=False)


@pytest.fixture
async def streamer(connect):
    return await connect(streaming=True)


@pytest.fixture
async def verify(agent_url, http):
    """The SDK's verifier of cards, with the keys that the caller's node publishes."""
    response = await http.get(httpx.URL(agent_url).join("/.well-known/jwks.json"))
    keys = jwt.PyJWKSet.from_dict(response.json())
    return create_signature_verifier(lambda kid, _jku: keys[kid], ["EdDSA"])


class Receiver(BaseHTTPRequestHandler):
    def do_POST(self):
        self.server.pushes.put((self.headers, json.loads(self.rfile.read(int(self.headers["Content-Length"])))))
        self.send_response(204)
        self.end_headers()


class Webhook(HTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Receiver)
        self.url = f"http://127.0.0.1:{self.server_port}/"
        self.pushes = queue.Queue()

    def until(self, state):
        """Yields the headers and the event of each push, up to the one that reports a state."""
        while True:
            headers, body = self.pushes.get(timeout=20)
            event = ParseDict(body, StreamResponse())
            yield headers, event
            if event.status_update.status.state == state:
                return


@pytest.fixture
def webhook():
    with Webhook() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()
