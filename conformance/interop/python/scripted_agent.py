"""An A2A server on the official SDK whose behaviour is chosen by each message's id.

The prefixes are those that the official test kit sends.
Usage: python scripted_agent.py PORT [JSONRPC | HTTP+JSON]
"""

import sys

import uvicorn
from a2a.helpers import (
    new_data_part,
    new_raw_part,
    new_task_from_user_message,
    new_text_message,
    new_text_part,
    new_url_part,
)
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_agent_card_routes, create_jsonrpc_routes, create_rest_routes
from a2a.server.tasks import InMemoryTaskStore, TaskUpdater
from a2a.types import AgentCapabilities, AgentCard, AgentInterface, AgentSkill
from starlette.applications import Starlette

# The longest prefix comes first where one begins another.
ARTIFACTS = {
    "artifact-text": new_text_part("Generated text content"),
    "artifact-file-url": new_url_part("https://example.com/output.txt", "text/plain", "output.txt"),
    "artifact-file": new_raw_part(b"file content", "text/plain", "output.txt"),
    "artifact-data": new_data_part({"key": "value", "count": 42}),
    "stream-001": new_text_part("Stream hello from TCK"),
    "stream-003": new_text_part("Stream task lifecycle"),
    "stream-ordering-001": new_text_part("Ordered output"),
}


class Scripted(AgentExecutor):
    async def execute(self, context: RequestContext, event_queue: EventQueue) -> None:
        assert context.message and context.task_id and context.context_id
        script = context.message.message_id.removeprefix("tck-")
        if script.startswith("message-response"):
            await event_queue.enqueue_event(new_text_message("Direct message response", context_id=context.context_id))
            return
        if context.current_task is None:
            await event_queue.enqueue_event(new_task_from_user_message(context.message))
        task = TaskUpdater(event_queue, context.task_id, context.context_id)
        part = next((part for prefix, part in ARTIFACTS.items() if script.startswith(prefix)), None)
        if part is not None:
            await task.start_work()
            await task.add_artifact([part], last_chunk=True)
            await task.complete()
        elif script.startswith("input-required"):
            await task.requires_input()
        elif script.startswith("reject-task"):
            await task.reject(task.new_agent_message([new_text_part("rejected")]))
        else:
            await task.complete(task.new_agent_message([new_text_part("Hello from TCK")]))

    async def cancel(self, context: RequestContext, event_queue: EventQueue) -> None:
        assert context.task_id and context.context_id
        print("canceled", flush=True)
        await TaskUpdater(event_queue, context.task_id, context.context_id).cancel()


def serve(port: int, binding: str) -> None:
    card = AgentCard(
        name="Scripted agent",
        description="Does what the id of each message says.",
        version="1.0.0",
        supported_interfaces=[
            AgentInterface(url=f"http://127.0.0.1:{port}", protocol_binding=binding, protocol_version="1.0")
        ],
        capabilities=AgentCapabilities(streaming=True),
        default_input_modes=["text/plain"],
        default_output_modes=["text/plain"],
        skills=[AgentSkill(id="script", name="Script", description="Follows a script.", tags=["test"])],
    )
    handler = DefaultRequestHandler(Scripted(), InMemoryTaskStore(), card)
    calls = create_jsonrpc_routes(handler, "/") if binding == "JSONRPC" else create_rest_routes(handler)
    uvicorn.run(Starlette(routes=[*create_agent_card_routes(card), *calls]), host="127.0.0.1", port=port)


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "JSONRPC")
