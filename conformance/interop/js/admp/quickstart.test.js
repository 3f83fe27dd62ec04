// ADMP's quick start, signed as its guide describes. Run by ../../admp_test.go.
import assert from 'node:assert/strict';
import { createHash, createHmac, createPrivateKey, createPublicKey, randomUUID, sign, verify } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';
import { test } from 'node:test';

const [alpha, beta] = JSON.parse(process.env.NODES);

async function call(node, method, path, body, headers) {
  const response = await fetch(node.URL + path, {
    method,
    headers: { 'Content-Type': 'application/json', ...headers },
    body: JSON.stringify(body),
  });
  assert.ok(response.ok, `${path}: ${response.status} ${await response.clone().text()}`);
  return response.status === 204 ? null : response.json();
}

const jwk = (bytes) => ({ kty: 'OKP', crv: 'Ed25519', x: bytes.subarray(-32).toString('base64url') });

function signingBase({ timestamp, body, from, to, correlation_id }) {
  const hash = createHash('sha256').update(JSON.stringify(body)).digest('base64');
  return Buffer.from([timestamp, hash, from, to, correlation_id ?? ''].join('\n'));
}

async function register(node) {
  const agent = await call(node, 'POST', '/api/agents/register', { agent_id: `agent://a-${randomUUID()}`, agent_type: 'assistant' });
  const secret = Buffer.from(agent.secret_key, 'base64');
  const key = createPrivateKey({ format: 'jwk', key: { ...jwk(secret), d: secret.subarray(0, 32).toString('base64url') } });
  const signature = (text) => sign(null, text, key).toString('base64');
  const post = (rest, body) => {
    const path = `/api/agents/${encodeURIComponent(agent.agent_id)}${rest}`;
    const date = new Date().toUTCString();
    const signed = signature(Buffer.from(`(request-target): post ${path}\nhost: ${new URL(node.URL).host}\ndate: ${date}`));
    return call(node, 'POST', path, body, {
      Date: date,
      Signature: `keyId="${agent.agent_id}",algorithm="ed25519",headers="(request-target) host date",signature="${signed}"`,
    });
  };
  return { ...agent, signature, post };
}

for (const [where, node] of [['the same node', alpha], ['another node', beta]]) {
  test(`the quick start, with the recipient on ${where}`, async (t) => {
    const [alice, bob] = [await register(alpha), await register(node)];
    const { api_key } = await call(alpha, 'POST', '/api/keys/issue', { client_id: 'quick-start' }, { 'X-Api-Key': alpha.AdminKey });
    const receiver = createServer().listen(0, '127.0.0.1');
    t.after(() => receiver.close());
    await once(receiver, 'listening');
    const { webhook_secret } = await bob.post('/webhook', { webhook_url: `http://127.0.0.1:${receiver.address().port}` });
    const called = once(receiver, 'request');

    const to = node === alpha ? bob.agent_id : `agent://${bob.handle}`;
    const body = { z: 1.5, a: '<é>\u2028', 2: [null] };
    const envelope = { version: '1.0', from: alice.agent_id, to, subject: 'task.request', body, timestamp: new Date().toISOString() };
    envelope.signature = { alg: 'ed25519', kid: alice.agent_id, sig: alice.signature(signingBase(envelope)) };
    const sent = await call(alpha, 'POST', `/api/agents/${encodeURIComponent(to)}/messages`, envelope, { 'X-Api-Key': api_key });
    assert.equal(sent.status, 'queued');

    const pulled = await bob.post('/inbox/pull', { visibility_timeout: 120, timeout: 30 });
    assert.deepEqual([pulled.message_id, pulled.attempts, pulled.envelope.body], [sent.message_id, 1, body]);
    const { keys } = await call(alpha, 'GET', '/.well-known/agent-keys.json');
    const published = createPublicKey({ format: 'jwk', key: jwk(Buffer.from(keys.find((k) => k.did === alice.did).x, 'base64')) });
    assert.ok(verify(null, signingBase(pulled.envelope), published, Buffer.from(pulled.envelope.signature.sig, 'base64')));

    const [request, response] = await called;
    const { signature, ...payload } = await json(request);
    response.setHeader('Connection', 'close').end();
    assert.equal(signature, createHmac('sha256', webhook_secret).update(JSON.stringify(payload)).digest('hex'));

    await bob.post(`/messages/${pulled.message_id}/reply`, { version: '1.0', subject: 'task.response', body: { done: true } });
    assert.deepEqual(await bob.post(`/messages/${pulled.message_id}/ack`, { result: { status: 'completed' } }), { ok: true });
    assert.equal(await bob.post('/inbox/pull', {}), null);
    const answer = await alice.post('/inbox/pull', { timeout: 30 });
    assert.deepEqual([answer.envelope.correlation_id, answer.envelope.body], [sent.message_id, { done: true }]);
  });
}
