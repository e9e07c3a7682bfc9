// The HTTP connector in front of a simulated device. It listens on loopback until the current test ends.

import { once } from 'node:events';
import { createServer } from 'node:http';
import { buffer } from 'node:stream/consumers';
import { onTestFinished } from 'vitest';

/** Gives the connector's URL. A fault of the simulator fails the test. */
export async function startConnector(device) {
  const faults = [];
  let turn = Promise.resolve();

  async function respond(request) {
    if (request.url === '/connector/status') return 'status=OK\nserial=*\nversion=3.0.5\n';
    if (request.url !== '/connector/api') throw new Error(`the connector has no ${request.url}`);
    const message = await buffer(request).catch(() => undefined);
    if (!message) return '';
    // The device works on one command at a time.
    const reply = turn.then(() => device.receive(message));
    turn = reply.catch(() => {});
    return reply;
  }

  const server = createServer((request, response) => {
    respond(request).then(
      (body) => response.end(body),
      (error) => (faults.push(error), response.destroy()),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close().closeAllConnections();
    if (faults.length > 0) throw faults[0];
  });
  return `http://127.0.0.1:${server.address().port}`;
}
