import { randomBytes } from 'node:crypto';
import { closeSync, existsSync, fsyncSync, openSync, renameSync, rmSync } from 'node:fs';
import { dirname } from 'node:path';
import { backUpState } from './copy.ts';
import { haltedError } from '../state/identity.ts';
import { State } from '../state/state.ts';
import { misconfigured } from '../errors.ts';
import { fileError } from '../files.ts';
import { sqliteStore } from '../store/sqlite.ts';

/** Writes one SQLite file, which appears only when it is whole. Gives the count of its trees. */
export async function backUp(state: State, path: string): Promise<number> {
  if (existsSync(path)) throw misconfigured(`${path} exists, and a backup overwrites nothing`);
  const damage = await state.damage();
  if (damage !== undefined) throw haltedError(damage);
  const partial = `${path}.partial-${randomBytes(4).toString('hex')}`;
  try {
    closeSync(openSync(partial, 'wx', 0o600));
  } catch (error) {
    throw fileError('write', path, error);
  }
  try {
    const copy = new State(sqliteStore(partial, { create: true }), state.name);
    const trees = await backUpState(state, copy).finally(() => copy.close());
    // Closing folds the log into the file, and keeps quiet if the disk is too full for that.
    if (existsSync(`${partial}-wal`)) throw misconfigured(`cannot write ${path}: the disk may be full`);
    renameSync(partial, path);
    const folder = openSync(dirname(path), 'r');
    fsyncSync(folder);
    closeSync(folder);
    return trees;
  } finally {
    for (const suffix of ['', '-wal', '-shm']) rmSync(partial + suffix, { force: true });
  }
}
