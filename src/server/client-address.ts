// Tells clients apart by their addresses, so that each gets its share of the server. No signature depends on this.

import type { IncomingMessage } from 'node:http';
import { BlockList, isIP, isIPv6, type Socket } from 'node:net';

/** A peer in one of these networks may be our own proxy. */
const PRIVATE = new BlockList();
PRIVATE.addSubnet('127.0.0.0', 8);
PRIVATE.addSubnet('10.0.0.0', 8);
PRIVATE.addSubnet('172.16.0.0', 12);
PRIVATE.addSubnet('192.168.0.0', 16);
PRIVATE.addAddress('::1', 'ipv6');
PRIVATE.addSubnet('fc00::', 7, 'ipv6');

/** A proxy adds the address that it saw to the end of X-Forwarded-For. The client may have written the rest. */
export function clientOf({ socket, headers }: IncomingMessage): string {
  const forwarded = headers['x-forwarded-for'];
  if (typeof forwarded !== 'string') return peerOf(socket);
  const last = forwarded.slice(forwarded.lastIndexOf(',') + 1).trim();
  const peer = socket.remoteAddress ?? '';
  return networkOf(isIP(last) && PRIVATE.check(peer, isIPv6(peer) ? 'ipv6' : 'ipv4') ? last : peer);
}

export function peerOf(socket: Socket): string {
  return networkOf(socket.remoteAddress ?? '');
}

/** One site commonly has a whole IPv6 /48, which therefore counts as one client. */
function networkOf(address: string): string {
  if (address.includes('.')) return address.slice(address.lastIndexOf(':') + 1);
  return address.replace('::', ':0:0:').split(':', 3).join(':');
}
