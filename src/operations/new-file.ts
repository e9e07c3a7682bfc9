// Writes a new SQLite state under a temporary name, and renames it only when it is complete.

import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { misconfigured } from '../errors.ts';
import { fileError, syncFolder } from '../files.ts';
import { Replica } from '../state/replica.ts';
import { sqliteStore } from '../store/sqlite.ts';

/** `fill` gets an empty store. By the time it ends, nothing may be at `path`. */
export async function writeNewFile<T>(path: string, fill: (copy: Replica) => Promise<T>): Promise<T> {
  const partial = `${path}.partial-${randomBytes(4).toString('hex')}`;
  try {
    closeSync(openSync(partial, 'wx', 0o600));
  } catch (error) {
    throw fileError('write', path, error);
  }
  try {
    const store = sqliteStore(partial, { create: true });
    const result = await fill(new Replica('state', store)).finally(() => store.close());
    // Closing merges the write-ahead log into the file, and reports no error if the disk is too full for that.
    if (existsSync(`${partial}-wal`)) throw misconfigured(`cannot write ${path}: the disk may be full`);
    if (existsSync(path)) throw misconfigured(`${path} has appeared meanwhile, and is left as it is`);
    renameSync(partial, path);
    syncFolder(dirname(path));
    return result;
  } finally {
    for (const suffix of ['', '-wal', '-shm']) rmSync(partial + suffix, { force: true });
  }
}
