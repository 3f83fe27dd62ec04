"""The Python client calls the agent of js/agents/script.ts on another node. Run by clients_test.go."""

import asyncio
from uuid import uuid4

import httpx
import pytest
from a2a import types
from a2a.client import A2ACardResolver
from a2a.helpers import get_artifact_text, get_message_text, get_text_parts, new_text_message
from a2a.types import TaskState
from a2a.utils import errors
from a2a.utils.signing import InvalidSignaturesError

pytestmark = pytest.mark.anyio


async def events(client, text, task_id=None, context_id=None, **configuration):
    message = new_text_message(text, role=types.Role.ROLE_USER, task_id=task_id, context_id=context_id)
    request = types.SendMessageRequest(message=message, configuration=configuration)
    return [event async for event in client.send_message(request)]


async def send(client, text, **more):
    [answer] = await events(client, text, **more)
    return answer.task


def get(client, task_id):
    return client.get_task(types.GetTaskRequest(id=task_id))


def cancel(client, task_id):
    return client.cancel_task(types.CancelTaskRequest(id=task_id))


async def reach(client, task_id, state):
    async with asyncio.timeout(20):
        while True:
            task = await get(client, task_id)
            if task.status.state == state:
                return task
            await asyncio.sleep(0.02)


async def hold(client, label=None):
    task = await send(client, f"hold {label or uuid4()}", return_immediately=True)
    return await reach(client, task.id, TaskState.TASK_STATE_WORKING)


def output(task):
    return [text for artifact in task.artifacts for text in get_text_parts(artifact.parts)]


async def test_a_blocking_send_returns_the_completed_task(client):
    task = await send(client, "héllo <&> 🌍")
    assert task.status.state == TaskState.TASK_STATE_COMPLETED
    assert output(task) == ["héllo <&> 🌍"]
    assert (await get(client, task.id)).artifacts == task.artifacts


async def test_a_send_that_does_not_wait_returns_the_unfinished_task(client):
    task = await send(client, "later", return_immediately=True)
    assert task.status.state == TaskState.TASK_STATE_SUBMITTED
    assert output(await reach(client, task.id, TaskState.TASK_STATE_COMPLETED)) == ["later"]


async def test_a_direct_answer_is_a_message(client):
    [answer] = await events(client, "say no task")
    assert get_message_text(answer.message) == "no task"


async def test_a_stream_has_the_task_then_its_chunks_then_its_end(streamer):
    first, *middle, last = await events(streamer, "stream one two three")
    chunks = [event.artifact_update for event in middle if event.HasField("artifact_update")]
    assert [(get_artifact_text(chunk.artifact), chunk.append, chunk.last_chunk) for chunk in chunks] == [
        ("one", False, False),
        ("two", True, False),
        ("three", True, True),
    ]
    assert last.status_update.status.state == TaskState.TASK_STATE_COMPLETED
    assert output(await get(streamer, first.task.id)) == ["one", "two", "three"]


async def test_a_task_that_asks_for_input_continues(client):
    asked = await send(client, "ask Which colour?")
    assert asked.status.state == TaskState.TASK_STATE_INPUT_REQUIRED
    assert get_message_text(asked.status.message) == "Which colour?"
    done = await send(client, "green", task_id=asked.id)
    assert (done.id, done.context_id, done.status.state) == (asked.id, asked.context_id, TaskState.TASK_STATE_COMPLETED)
    assert output(done) == ["continued with green"]
    assert list(map(get_message_text, done.history)) == ["ask Which colour?", "Which colour?", "green"]


async def test_a_stream_ends_at_a_question_and_another_continues_the_task(streamer):
    first, *_, question = await events(streamer, "ask Which size?")
    assert question.status_update.status.state == TaskState.TASK_STATE_INPUT_REQUIRED
    *_, last = await events(streamer, "large", task_id=first.task.id)
    assert last.status_update.status.state == TaskState.TASK_STATE_COMPLETED
    assert output(await get(streamer, first.task.id)) == ["continued with large"]


async def test_a_cancel_reaches_the_agents_own_server(client):
    label = uuid4()
    task = await hold(client, label)
    assert (await cancel(client, task.id)).status.state == TaskState.TASK_STATE_CANCELED
    assert output(await send(client, f"witness {label}")) == [f"canceled {label}"]


async def test_a_subscriber_gets_the_task_then_what_happens_to_it(client, streamer):
    task = await hold(client)
    stream = streamer.subscribe(types.SubscribeToTaskRequest(id=task.id))
    first = (await anext(stream)).task
    assert (first.id, first.status.state) == (task.id, TaskState.TASK_STATE_WORKING)
    await cancel(client, task.id)
    assert [event.status_update.status.state async for event in stream] == [TaskState.TASK_STATE_CANCELED]


async def test_tasks_are_listed_newest_first_by_page_and_by_state(client):
    context_id = str(uuid4())
    oldest, waiting, newest = [(await send(client, text, context_id=context_id)).id for text in ("a", "ask b", "c")]

    async def listed(**query):
        page = await client.list_tasks(types.ListTasksRequest(context_id=context_id, **query))
        return [task.id for task in page.tasks], page.total_size, page.next_page_token

    ids, total, token = await listed(page_size=2)
    assert (ids, total) == ([newest, waiting], 3)
    assert await listed(page_size=2, page_token=token) == ([oldest], 3, "")
    assert await listed(status=TaskState.TASK_STATE_INPUT_REQUIRED) == ([waiting], 1, "")


async def test_a_push_configuration_in_a_send_is_told_of_the_result(client, webhook):
    config = {"url": webhook.url, "token": "the-token", "authentication": {"scheme": "Bearer", "credentials": "secret"}}
    task = await send(client, "pushed", return_immediately=True, task_push_notification_config=config)
    headers, pushed = zip(*webhook.until(TaskState.TASK_STATE_COMPLETED), strict=True)
    assert {(h["Authorization"], h["X-A2A-Notification-Token"]) for h in headers} == {("Bearer secret", "the-token")}
    assert "pushed" in [get_artifact_text(event.artifact_update.artifact) for event in pushed]
    assert pushed[-1].status_update.task_id == task.id


async def test_push_configurations_are_created_read_listed_and_deleted(client, webhook):
    task = await hold(client)

    async def listed():
        request = types.ListTaskPushNotificationConfigsRequest(task_id=task.id)
        return sorted(config.id for config in (await client.list_task_push_notification_configs(request)).configs)

    for name in ("dropped", "kept"):
        config = types.TaskPushNotificationConfig(task_id=task.id, id=name, url=webhook.url, token=name)
        assert (await client.create_task_push_notification_config(config)).id == name
    kept = types.GetTaskPushNotificationConfigRequest(task_id=task.id, id="kept")
    assert (await client.get_task_push_notification_config(kept)).url == webhook.url
    assert await listed() == ["dropped", "kept"]
    dropped = types.DeleteTaskPushNotificationConfigRequest(task_id=task.id, id="dropped")
    await client.delete_task_push_notification_config(dropped)
    assert await listed() == ["kept"]
    await cancel(client, task.id)
    *_, (headers, _) = webhook.until(TaskState.TASK_STATE_CANCELED)
    assert headers["X-A2A-Notification-Token"] == "kept"


async def test_the_extended_card_is_signed_and_has_the_agents_identity(client, verify):
    card = await client.get_extended_agent_card(types.GetExtendedAgentCardRequest(), signature_verifier=verify)
    assert [skill.id for skill in card.skills] == ["script"]
    assert "urn:waypost:identity:v1" in [extension.uri for extension in card.capabilities.extensions]


@pytest.mark.parametrize("headers", [{}, {"A2A-Version": "1.0"}], ids=["no version", "1.0"])
async def test_the_cards_signature_verifies_until_the_card_is_changed(agent_url, verify, headers):
    async with httpx.AsyncClient(headers=headers) as http:
        card = await A2ACardResolver(http, agent_url).get_agent_card(signature_verifier=verify)
    card.name = "Another"
    with pytest.raises(InvalidSignaturesError):
        verify(card)


async def test_errors_arrive_as_their_types(client):
    done = await send(client, "done")
    with pytest.raises(errors.TaskNotFoundError):
        await get(client, str(uuid4()))
    with pytest.raises(errors.TaskNotCancelableError):
        await cancel(client, done.id)
    with pytest.raises(errors.UnsupportedOperationError):
        await send(client, "more", task_id=done.id)


async def test_invalid_parameters_arrive_as_their_type(client):
    with pytest.raises(errors.InvalidParamsError):
        await client.list_tasks(types.ListTasksRequest(page_size=101))


async def test_a_stream_that_is_refused_raises_the_error(client, streamer):
    done = await send(client, "done")
    with pytest.raises(errors.UnsupportedOperationError):
        await anext(streamer.subscribe(types.SubscribeToTaskRequest(id=done.id)))
    with pytest.raises(errors.TaskNotFoundError):
        await events(streamer, "more", task_id=str(uuid4()))


async def test_a_caller_without_a_key_is_refused(connect):
    async with httpx.AsyncClient() as http:
        stranger = await connect(streaming=False, httpx_client=http)
        with pytest.raises(errors.A2AError, match=r"401|credential"):
            await send(stranger, "who?")
