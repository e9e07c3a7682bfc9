// A loopback proxy before a test's own database, which can fail as a network does.

import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/**
 * `url` leads through it to `port`. While `hung`, it passes nothing, and those connections stay dead. `onSend(text)`
 * sees what a client sends, and can answer `'freeze'` to pass nothing more on that connection, or `'lose reply'`.
 */
export async function proxy(target) {
  const url = new URL(target);
  const sockets = new Set();
  const self = { port: Number(url.port), hung: false, cut: () => sockets.forEach((end) => end.destroy()) };
  const server = createServer({ noDelay: true }, (client) => {
    const database = connect({ port: self.port, host: '127.0.0.1', noDelay: true });
    let fault;
    const isFrozen = () => (self.hung ? (fault = 'freeze') : fault) === 'freeze';
    client.on('data', (data) => {
      fault ??= self.onSend?.(data.toString());
      if (!isFrozen()) database.write(data);
    });
    database.on('data', (data) => {
      if (fault === 'lose reply') client.destroy();
      else if (!isFrozen()) client.write(data);
    });
    for (const end of [client, database]) {
      sockets.add(end);
      end.on('error', () => {}).on('close', () => isFrozen() || [client.end(), database.end()]);
    }
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  onTestFinished(() => (self.cut(), once(server.close(), 'close')));
  url.port = server.address().port;
  return Object.assign(self, { url: url.href });
}
