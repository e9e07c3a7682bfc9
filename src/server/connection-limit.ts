// Limits a server's connections without letting one client shut the others out.

import type { IncomingMessage, Server } from 'node:http';
import type { Socket } from 'node:net';
import { clientOf, peerOf } from './client-address.ts';

/**
 * A new connection is always taken. To make room for it, the client that has the most loses the one whose last request
 * is the oldest. Behind a proxy, a connection counts for the client of its last request.
 */
export function limitConnections(server: Server, limit: number): void {
  /** The client of each connection, in the order of their last requests. */
  const open = new Map<Socket, string>();

  function makeRoom(): void {
    const counts = new Map<string, number>();
    for (const client of open.values()) counts.set(client, (counts.get(client) ?? 0) + 1);
    const most = Math.max(...counts.values());
    for (const [socket, client] of open) {
      if (counts.get(client) !== most) continue;
      open.delete(socket);
      socket.destroy();
      return;
    }
  }

  server.on('connection', (socket: Socket) => {
    if (open.size >= limit) makeRoom();
    open.set(socket, peerOf(socket));
    socket.on('close', () => open.delete(socket));
  });
  server.on('request', (request: IncomingMessage) => {
    if (open.delete(request.socket)) open.set(request.socket, clientOf(request));
  });
}
