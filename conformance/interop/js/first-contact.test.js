// The official A2A client reaches an agent on another node. Run by ../interop_test.go.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { test } from 'node:test';
import { setTimeout as sleep } from 'node:timers/promises';

import { SendMessageRequest, TaskState } from '@a2a-js/sdk';
import { ClientFactory } from '@a2a-js/sdk/client';

const { AGENT_URL, API_KEY, APPROVE } = process.env;
const options = { serviceParameters: { Authorization: `Bearer ${API_KEY}` } };
const client = await new ClientFactory().createFromUrl(AGENT_URL);

function request(text, configuration) {
  return SendMessageRequest.fromJSON({ message: { messageId: randomUUID(), role: 'ROLE_USER', parts: [{ text }] }, configuration });
}

async function completed(id) {
  for (let tries = 0; tries < 1000; tries++) {
    const task = await client.getTask({ id }, options);
    if (task.status.state === TaskState.TASK_STATE_COMPLETED) return task;
    await sleep(20);
  }
  assert.fail(`task ${id} did not complete`);
}

const answer = (task) => task.artifacts[0].parts[0].content.value;

test('a first task waits for approval, then completes without being sent again', async () => {
  const held = await client.sendMessage(request('first'), options);
  assert.equal(held.status.state, TaskState.TASK_STATE_AUTH_REQUIRED);
  assert.match(held.status.message.parts[0].content.value, /approval/);
  const [program, ...args] = JSON.parse(APPROVE);
  execFileSync(program, args);
  assert.equal(answer(await completed(held.id)), 'first');
});

test('a blocking send returns the answer', async () => {
  const task = await client.sendMessage(request('héllo <&>'), options);
  assert.equal(task.status.state, TaskState.TASK_STATE_COMPLETED);
  assert.equal(answer(task), 'héllo <&>');
});

test('returnImmediately returns the unfinished task', async () => {
  const task = await client.sendMessage(request('later', { returnImmediately: true }), options);
  assert.equal(task.status.state, TaskState.TASK_STATE_SUBMITTED);
  assert.equal(answer(await completed(task.id)), 'later');
});

test('errors arrive as the client expects them', async () => {
  await assert.rejects(client.getTask({ id: randomUUID() }, options), { name: 'TaskNotFoundError' });
  await assert.rejects(client.sendMessage(request('who?')), /credential/);
});
