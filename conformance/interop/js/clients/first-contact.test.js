// The client of SDK 1.3.0 calls an agent whose node has not approved it yet. Run by ../../clients_test.go.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { test } from 'node:test';

import { options } from './caller.js';
import { connect, dialect } from './v1.js';
import { eventually } from './wait.js';

test('a first task waits for approval, then completes without being sent again', async () => {
  const client = await connect('JSONRPC');
  const held = await client.sendMessage(dialect.request('first'), options);
  assert.equal(dialect.state(held), 'auth-required');
  assert.match(dialect.texts(held.status.message)[0], /approval/);
  const [program, ...args] = JSON.parse(process.env.APPROVE);
  execFileSync(program, args);
  const get = () => client.getTask({ id: held.id }, options);
  await eventually('the task completes', async () => dialect.state(await get()) === 'completed');
  assert.deepEqual((await get()).artifacts.flatMap(dialect.texts), ['first']);
});
