// Receives push notifications on loopback.
import { once } from 'node:events';
import { createServer } from 'node:http';
import { json } from 'node:stream/consumers';

/** Listens until the test ends. Returns its URL, and a list that grows with each push. */
export async function webhook(t) {
  const pushes = [];
  const server = createServer(async (request, response) => {
    pushes.push({ headers: request.headers, body: await json(request) });
    response.end();
  }).listen(0, '127.0.0.1');
  t.after(() => server.close().closeAllConnections());
  await once(server, 'listening');
  return { url: `http://127.0.0.1:${server.address().port}/`, pushes };
}
