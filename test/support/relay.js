import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { onTestFinished } from 'vitest';

/**
 * A home router before a loopback port. `forget()` drops all traffic of the open connections without closing
 * them, and `silent` does so for new ones.
 */
export async function relay(port) {
  const sockets = [];
  const server = createServer({ allowHalfOpen: true }, (inner) => {
    sockets.push(inner.on('error', () => {}));
    if (router.silent) return;
    const outer = connect({ host: '127.0.0.1', port, allowHalfOpen: true });
    sockets.push(outer);
    inner.pipe(outer.on('error', () => inner.destroy())).pipe(inner);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  const router = {
    address: { host: '127.0.0.1', port: server.address().port },
    silent: false,
    forget: () => sockets.forEach((socket) => socket.unpipe().resume()),
  };
  return router;
}
