// Runs an HTTP server, with limits on the connections, memory and time that a client can take up.

import { once } from 'node:events';
import { createServer } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import { CosignerError } from '../errors.ts';
import { limitConnections } from './connection-limit.ts';
import type { Handler } from './handler.ts';
import { bindPrivately } from './unix-socket.ts';

export interface Address {
  readonly host: string;
  readonly port: number;
}

export interface Listener {
  readonly url: string;
  /** Stops taking requests, and resolves once those under way have been answered. */
  close(): Promise<void>;
}

const MAX_CONNECTIONS = 1024;
const MAX_PIPELINED = 16;
const MAX_HEADER_BYTES = 16 * 1024;
const REQUEST_MS = 10_000;
/** This is longer than the 60 s for which common proxies keep a connection, so that they close it first. */
const KEEP_ALIVE_MS = 75_000;
const GRACE_MS = 10_000;

export function authority({ host, port }: Address): string {
  return `${host.includes(':') ? `[${host}]` : host}:${port}`;
}

/**
 * Runs pipelined requests in sequence. Node starts them all at once, which would let one connection hold any number of
 * bodies.
 */
function oneAtATime(handler: Handler): Handler {
  const waiting = new WeakMap<Socket, number>();
  return (request, response) => {
    const { socket } = request;
    const count = (change: number): number => {
      const total = (waiting.get(socket) ?? 0) + change;
      waiting.set(socket, total);
      return total;
    };
    // A response is given the socket once those before it have been sent.
    if (response.socket) handler(request, response);
    else if (count(1) >= MAX_PIPELINED) socket.destroy();
    else
      response.once('socket', () => {
        count(-1);
        // Node flushes the response after this event. If the handler had already ended it, it would be finished twice.
        process.nextTick(handler, request, response);
      });
  };
}

export async function listen(
  handler: Handler,
  address: Address | { socket: string },
  requestMs = REQUEST_MS,
): Promise<Listener> {
  let closing = false;
  const server = createServer(
    {
      maxHeaderSize: MAX_HEADER_BYTES,
      headersTimeout: REQUEST_MS,
      requestTimeout: requestMs,
      keepAliveTimeout: KEEP_ALIVE_MS,
      connectionsCheckingInterval: 1000,
    },
    oneAtATime((request, response) => {
      if (closing) response.setHeader('connection', 'close');
      handler(request, response);
    }),
  );
  limitConnections(server, MAX_CONNECTIONS);
  server.timeout = KEEP_ALIVE_MS;
  try {
    if ('socket' in address) await bindPrivately(server, address.socket);
    else await once(server.listen(address), 'listening');
  } catch (cause) {
    throw new CosignerError(
      'config',
      `cannot listen on ${'socket' in address ? address.socket : authority(address)}`,
      { cause },
    );
  }
  // A failed accept, as when file descriptors run out, must not end the process.
  server.on('error', () => undefined);
  return {
    url:
      'socket' in address
        ? `unix:${address.socket}`
        : `http://${authority({ ...address, port: (server.address() as AddressInfo).port })}`,
    async close() {
      closing = true;
      const sweep = setInterval(() => server.closeIdleConnections(), 20);
      const deadline = setTimeout(() => server.closeAllConnections(), GRACE_MS);
      await new Promise((resolve) => server.close(resolve));
      clearInterval(sweep);
      clearTimeout(deadline);
    },
  };
}
