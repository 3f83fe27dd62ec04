"""An A2A server on the official SDK that keeps its tasks in SQLite, and syncs every commit.

It answers "stream N" in N pieces and echoes any other text, as the Go agent does.
Usage: python durable_agent.py PORT DATABASE_FILE
"""

import sys

import uvicorn
from a2a.helpers import new_task_from_user_message, new_text_part
from a2a.server.agent_execution import AgentExecutor, RequestContext
from a2a.server.events import EventQueue
from a2a.server.request_handlers import DefaultRequestHandler
from a2a.server.routes import create_jsonrpc_routes
from a2a.server.tasks import DatabaseTaskStore, TaskUpdater
from a2a.types import AgentCapabilities, AgentCard
from sqlalchemy import event
from sqlalchemy.engine.interfaces import DBAPIConnection
from sqlalchemy.ext.asyncio import create_async_engine
from starlette.applications import Starlette


class Counter(AgentExecutor):
    async def execute(self, context: RequestContext, event_queue: EventQueue) -> None:
        assert context.message and context.task_id and context.context_id
        text = context.get_user_input()
        pieces = [f"{i} " for i in range(int(text.split()[1]))] if text.startswith("stream ") else [text]
        await event_queue.enqueue_event(new_task_from_user_message(context.message))
        task = TaskUpdater(event_queue, context.task_id, context.context_id)
        for i, piece in enumerate(pieces):
            await task.add_artifact([new_text_part(piece)], artifact_id="answer", append=i > 0)
        await task.complete()

    async def cancel(self, context: RequestContext, event_queue: EventQueue) -> None:
        """Its tasks never wait."""


def sync_like_a_node(connection: DBAPIConnection, _: object) -> None:
    cursor = connection.cursor()
    cursor.execute("PRAGMA journal_mode = WAL")
    cursor.execute("PRAGMA synchronous = FULL")
    cursor.close()


def serve(port: int, database: str) -> None:
    # SQLite has one writer, and more connections would only sleep on its lock.
    engine = create_async_engine(f"sqlite+aiosqlite:///{database}", pool_size=1, max_overflow=0)
    event.listen(engine.sync_engine, "connect", sync_like_a_node)
    card = AgentCard(name="Durable agent", capabilities=AgentCapabilities(streaming=True))
    handler = DefaultRequestHandler(Counter(), DatabaseTaskStore(engine), card)
    app = Starlette(routes=create_jsonrpc_routes(handler, "/"))
    # The benchmark leaves connections idle while it measures the others.
    uvicorn.run(app, host="127.0.0.1", port=port, log_level="warning", timeout_keep_alive=600)


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2])
