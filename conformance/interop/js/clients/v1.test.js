// The client of SDK 1.3.0 calls an agent on another node, in both bindings. Run by ../../clients_test.go.
import assert from 'node:assert/strict';
import { randomUUID } from 'node:crypto';
import { describe, test } from 'node:test';

import { AgentCard, ListTasksRequest, verifyAgentCardSignature } from '@a2a-js/sdk';
import { AgentCardResolver } from '@a2a-js/sdk/client';
import * as errors from '@a2a-js/sdk/errors';

import { agentUrl, options } from './caller.js';
import { scenarios } from './scenarios.js';
import { connect, dialect } from './v1.js';

const { keys } = await (await fetch(new URL('/.well-known/jwks.json', agentUrl))).json();
const verifier = verifyAgentCardSignature(async (kid) => keys.find((key) => key.kid === kid));
// The verifier parses what it is given, and a card that is parsed twice loses its security schemes.
const verify = (card) => verifier(AgentCard.toJSON(card));

for (const binding of ['JSONRPC', 'HTTP+JSON']) {
  const client = await connect(binding);

  describe(binding, () => {
    test('the card offers the binding', () => assert.equal(client.transport.protocolName, binding));

    scenarios(client, dialect, errors);

    test('tasks are listed newest first, by page and by state', async () => {
      const contextId = randomUUID();
      const ids = [];
      for (const text of ['first', 'ask second', 'third']) ids.unshift((await client.sendMessage(dialect.request(text, { contextId }), options)).id);
      const list = (filter) => client.listTasks(ListTasksRequest.fromJSON({ contextId, ...filter }), options);
      const idsOf = ({ tasks }) => tasks.map(({ id }) => id);
      const first = await list({ pageSize: 2 });
      const last = await list({ pageSize: 2, pageToken: first.nextPageToken });
      assert.deepEqual([idsOf(first), idsOf(last)], [ids.slice(0, 2), ids.slice(2)]);
      assert.deepEqual([first.totalSize, last.nextPageToken], [3, '']);
      assert.deepEqual(idsOf(await list({ status: 'TASK_STATE_INPUT_REQUIRED' })), [ids[1]]);
    });

    test("the extended card's signature verifies", async () => {
      await assert.doesNotReject(client.getAgentCard(options, verify));
    });
  });
}

test("the card's signature verifies, and fails once the card is changed", async (t) => {
  const card = await AgentCardResolver.default.resolve(agentUrl);
  await verify(card);
  t.mock.method(console, 'debug', () => {}); // the SDK logs each signature that fails
  await assert.rejects(verify({ ...card, name: 'Another' }), /No valid signatures/);
});
