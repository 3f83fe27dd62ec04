// What both versions of the JavaScript client can do, against the agent of ../agents/script.ts.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';

import { options } from './caller.js';
import { eventually } from './wait.js';
import { webhook } from './webhook.js';

async function drain(stream) {
  const events = [];
  for await (const event of stream) events.push(event);
  return events;
}

/** Declares the tests. `errors` has the classes by which the client's SDK tells errors apart. */
export function scenarios(client, dialect, errors) {
  const { request, state, texts } = dialect;
  const send = (text, more) => client.sendMessage(request(text, more), options);
  const stream = async (text, more) => (await drain(client.sendMessageStream(request(text, more), options))).map(dialect.event);
  const get = (id) => client.getTask({ id }, options);
  const cancel = (id) => client.cancelTask({ id }, options);
  const reaches = (id, wanted) => eventually(`the task is ${wanted}`, async () => state(await get(id)) === wanted);
  const output = (task) => task.artifacts.flatMap(texts);

  async function hold(label = randomUUID()) {
    const { id } = await send(`hold ${label}`, { wait: false });
    await reaches(id, 'working');
    return id;
  }

  async function pushedUntil(hook, wanted) {
    const events = () => hook.pushes.map(({ body }) => dialect.pushed(body));
    await eventually(`${wanted} is pushed`, () => events().some((event) => event.status && state(event) === wanted));
    return events();
  }

  test('a blocking send returns the completed task', async () => {
    const task = await send('héllo <&> 🌍');
    assert.equal(state(task), 'completed');
    assert.deepEqual(output(task), ['héllo <&> 🌍']);
    assert.deepEqual((await get(task.id)).artifacts, task.artifacts);
  });

  test('a send that does not wait returns the unfinished task', async () => {
    const task = await send('later', { wait: false });
    assert.equal(state(task), 'submitted');
    await reaches(task.id, 'completed');
    assert.deepEqual(output(await get(task.id)), ['later']);
  });

  test('a direct answer is a message', async () => {
    assert.deepEqual(texts(await send('say no task')), ['no task']);
  });

  test('a stream has the task, then its chunks in order, then its end', async () => {
    const events = await stream('stream one two three');
    assert.equal(events[0].kind, 'task');
    assert.deepEqual(
      events.filter(({ kind }) => kind === 'artifactUpdate').map((chunk) => [...texts(chunk.artifact), !!chunk.append, !!chunk.lastChunk]),
      [['one', false, false], ['two', true, false], ['three', true, true]],
    );
    assert.equal(state(events.at(-1)), 'completed');
    assert.deepEqual(output(await get(events[0].id)), ['one', 'two', 'three']);
  });

  test('a task that asks for input continues', async () => {
    const asked = await send('ask Which colour?');
    assert.equal(state(asked), 'input-required');
    assert.deepEqual(texts(asked.status.message), ['Which colour?']);
    const done = await send('green', { taskId: asked.id });
    assert.deepEqual([done.id, done.contextId, state(done)], [asked.id, asked.contextId, 'completed']);
    assert.deepEqual(output(done), ['continued with green']);
    assert.deepEqual(done.history.flatMap(texts), ['ask Which colour?', 'Which colour?', 'green']);
  });

  test('a stream ends at a question, and another continues the task', async () => {
    const asked = await stream('ask Which size?');
    assert.equal(state(asked.at(-1)), 'input-required');
    const taskId = asked[0].id;
    assert.equal(state((await stream('large', { taskId })).at(-1)), 'completed');
    assert.deepEqual(output(await get(taskId)), ['continued with large']);
  });

  test("a cancel reaches the agent's own server", async () => {
    const label = randomUUID();
    assert.equal(state(await cancel(await hold(label))), 'canceled');
    assert.deepEqual(output(await send(`witness ${label}`)), [`canceled ${label}`]);
  });

  test('a subscriber gets the task as it stands, then what happens to it', async () => {
    const id = await hold();
    const events = client.resubscribeTask({ id }, options);
    const first = dialect.event((await events.next()).value);
    assert.deepEqual([first.kind, first.id, state(first)], ['task', id, 'working']);
    await cancel(id);
    assert.deepEqual((await drain(events)).map(dialect.event).map(state), ['canceled']);
  });

  test('a push configuration in a send is told of the result, with its credentials', async (t) => {
    const hook = await webhook(t);
    const push = { url: hook.url, token: 'the-token', authentication: dialect.authentication('the-secret') };
    const { id } = await send('pushed', { wait: false, push });
    const events = await pushedUntil(hook, 'completed');
    assert.deepEqual(new Set(events.map((event) => event.taskId ?? event.id)), new Set([id]));
    const artifacts = events.flatMap((event) => event.artifact ?? event.artifacts ?? []);
    assert.deepEqual(new Set(artifacts.flatMap(texts)), new Set(['pushed']));
    for (const { headers } of hook.pushes) {
      assert.deepEqual([headers.authorization, headers['x-a2a-notification-token']], ['Bearer the-secret', 'the-token']);
    }
  });

  test('push configurations are created, read, listed and deleted', async (t) => {
    const [hook, id] = [await webhook(t), await hold()];
    const configs = dialect.pushConfigs(client, id, options);
    const listed = async () => (await configs.list()).map((config) => config.id).sort();
    for (const name of ['dropped', 'kept']) assert.equal((await configs.create({ id: name, url: hook.url, token: name })).id, name);
    assert.equal((await configs.get('kept')).url, hook.url);
    assert.deepEqual(await listed(), ['dropped', 'kept']);
    await configs.delete('dropped');
    assert.deepEqual(await listed(), ['kept']);
    await cancel(id);
    await pushedUntil(hook, 'canceled');
    assert.equal(hook.pushes.at(-1).headers['x-a2a-notification-token'], 'kept');
  });

  test("the extended card has the server's skills and the agent's identity", async () => {
    const card = await client.getAgentCard(options);
    assert.deepEqual(card.skills.map(({ id }) => id), ['script']);
    assert.ok(card.capabilities.extensions.some(({ uri }) => uri === 'urn:waypost:identity:v1'));
  });

  test('errors arrive as their types', async () => {
    const { id } = await send('done');
    await assert.rejects(get(randomUUID()), errors.TaskNotFoundError);
    await assert.rejects(cancel(id), errors.TaskNotCancelableError);
    await assert.rejects(send('more', { taskId: id }), errors.UnsupportedOperationError);
    await assert.rejects(client.sendMessage(request('who?')), /credential/);
  });

  test('a stream that is refused raises the error', async () => {
    const { id } = await send('done');
    const unwrap = (error) => Promise.reject(dialect.streamError(error));
    await assert.rejects(drain(client.resubscribeTask({ id }, options)).catch(unwrap), errors.UnsupportedOperationError);
    await assert.rejects(stream('more', { taskId: randomUUID() }).catch(unwrap), errors.TaskNotFoundError);
  });
}
