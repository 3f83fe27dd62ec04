import assert from 'node:assert/strict';
import { on } from 'node:events';
import test from 'node:test';
import WebSocket from 'ws';

const [alpha, beta] = JSON.parse(process.env.NODES);
const [alice, bob] = JSON.parse(process.env.AGENTS);

function open(node, agent, path) {
  const socket = new WebSocket(`${node.URL.replace('http', 'ws')}/mesh/${path}?token=${agent.api_key}`);
  const frames = on(socket, 'message');
  return {
    say: (frame) => socket.send(JSON.stringify(frame)),
    next: async () => JSON.parse((await frames.next()).value[0]),
    close: () => socket.close(),
  };
}

test('a publication on one node reaches a subscriber on another, which answers directly', async (t) => {
  const subscriber = open(alpha, alice, 'ws');
  const publisher = open(beta, bob, 'ws/direct');
  t.after(subscriber.close);
  t.after(publisher.close);
  const [{ agent_id: aliceID }, { agent_id: bobID }] = [await subscriber.next(), await publisher.next()];

  const topic = `news@${beta.Domain}`;
  subscriber.say({ type: 'subscribe', topics: [topic] });
  assert.deepEqual(await subscriber.next(), { type: 'subscribed', topics: [topic] });
  const payload = Buffer.from([0, 255, 1]).toString('base64');
  const published = await fetch(`${beta.URL}/mesh/publish`, {
    method: 'POST',
    headers: { Authorization: `Bearer ${bob.api_key}` },
    body: JSON.stringify({ topic: 'news', payload }),
  });
  assert.equal(published.status, 200);
  assert.deepEqual(await subscriber.next(), { type: 'message', topic, payload, origin: bobID });

  subscriber.say({ type: 'send_direct', agent_id: bobID, payload });
  const direct = await publisher.next();
  assert.deepEqual([direct.type, direct.sender, direct.payload], ['direct_message', aliceID, payload]);
});
