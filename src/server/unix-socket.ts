// Binds a Unix socket that only its owner can reach.

import { once } from 'node:events';
import { lstatSync, unlinkSync } from 'node:fs';
import { connect, type Server } from 'node:net';

/** A longer path would be silently truncated. */
const MAX_PATH_BYTES = 103;

export async function bindPrivately(server: Server, path: string): Promise<void> {
  if (Buffer.byteLength(path) > MAX_PATH_BYTES)
    throw new Error(`the path is longer than ${MAX_PATH_BYTES} bytes`);
  await removeIfStale(path);
  // The umask sets the mode as the socket is created, so there is no moment at which others could connect.
  const umask = process.umask(0o177);
  try {
    server.listen(path);
  } finally {
    process.umask(umask);
  }
  await once(server, 'listening');
}

/** Removes a socket that nothing listens on, because a killed process leaves its socket behind. */
async function removeIfStale(path: string): Promise<void> {
  const found = lstatSync(path, { throwIfNoEntry: false });
  if (!found) return;
  if (!found.isSocket()) throw new Error('something that is not a socket is there');
  const probe = connect(path);
  try {
    await once(probe, 'connect');
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code !== 'ECONNREFUSED') throw error;
    unlinkSync(path);
    return;
  } finally {
    probe.destroy();
  }
  throw new Error('another process is serving it');
}
