import asyncio
import os
import sys

import httpx
from a2a.client import ClientConfig, create_client
from a2a.helpers import get_artifact_text, get_message_text, new_text_message
from a2a.types import Role, SendMessageRequest, TaskState


async def call(url: str, text: str) -> None:
    headers = {"Authorization": f"Bearer {os.environ['WAYPOST_API_KEY']}"}
    async with httpx.AsyncClient(headers=headers, timeout=70) as http:  # the node waits up to 60 seconds
        client = await create_client(url, ClientConfig(httpx_client=http, streaming=False))
        request = SendMessageRequest(message=new_text_message(text, role=Role.ROLE_USER))
        async for answer in client.send_message(request):
            if answer.HasField("message"):
                print(get_message_text(answer.message))
            else:
                print(TaskState.Name(answer.task.status.state))
                print(*map(get_artifact_text, answer.task.artifacts), sep="\n")


asyncio.run(call(sys.argv[1], sys.argv[2]))
