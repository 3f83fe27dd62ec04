import asyncio
import os
import sys

import httpx
from a2a.client import ClientConfig, ClientFactory
from google.adk.agents.remote_a2a_agent import RemoteA2aAgent
from google.adk.runners import InMemoryRunner


async def call(url: str, text: str, stream: bool) -> None:
    headers = {"Authorization": f"Bearer {os.environ['WAYPOST_API_KEY']}", "X-A2A-Timeout": "none"}
    async with httpx.AsyncClient(headers=headers, timeout=600) as http:
        factory = ClientFactory(ClientConfig(httpx_client=http, streaming=stream))
        bob = RemoteA2aAgent("bob", url + ".well-known/agent-card.json", a2a_client_factory=factory)
        for event in await InMemoryRunner(bob).run_debug(text, quiet=True):
            if event.error_message:
                sys.exit(event.error_message)
            for needed in event.get_function_calls():  # such as approval
                sys.exit(f"{needed.name}: {needed.args}")
            if event.content and event.content.parts:
                print(*(part.text for part in event.content.parts if part.text and not part.thought), sep="", end="")


asyncio.run(call(sys.argv[-2], sys.argv[-1], "-stream" in sys.argv))
