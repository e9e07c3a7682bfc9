// Writes a new SQLite state under a temporary name, and renames it only when it is complete.

import { closeSync, existsSync, openSync, readdirSync, renameSync, rmSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { misconfigured } from '../errors.ts';
import { fileError, syncFolder } from '../files.ts';
import { Replica } from '../state/replica.ts';
import { inSqlite } from '../store/sqlite.ts';

const SIGNALS = ['SIGINT', 'SIGTERM', 'SIGHUP'] as const;

/** Runs an action that makes temporary files, and removes those when it ends or a signal ends the process. */
export async function withCleanUp<T>(cleanUp: () => void, action: () => Promise<T>): Promise<T> {
  const stopListening = (): void => SIGNALS.forEach((signal) => process.off(signal, interrupted));
  const interrupted = (signal: NodeJS.Signals): void => {
    cleanUp();
    stopListening();
    process.kill(process.pid, signal);
  };
  for (const signal of SIGNALS) process.on(signal, interrupted);
  try {
    return await action();
  } finally {
    stopListening();
    cleanUp();
  }
}

/** `fill` gets an empty store. Nothing may be at `path` once that is complete and `makeRoom` has run. */
export function writeNewFile<T>(
  path: string,
  fill: (copy: Replica) => Promise<T>,
  makeRoom?: () => void,
): Promise<T> {
  const partial = `${path}.partial-${process.pid}`;
  const cleanUp = (): void =>
    ['', '-wal', '-shm', '-journal'].forEach((suffix) => rmSync(partial + suffix, { force: true }));
  return withCleanUp(cleanUp, async () => {
    try {
      removeAbandoned(path);
      closeSync(openSync(partial, 'wx', 0o600));
    } catch (error) {
      throw fileError('write', path, error);
    }
    const store = inSqlite(partial, true);
    const result = await fill(new Replica('state', store)).finally(() => store.close());
    // Closing merges the write-ahead log into the file, and reports no error if the disk is too full for that.
    if (existsSync(`${partial}-wal`)) throw misconfigured(`cannot write ${path}: the disk may be full`);
    // A signal's listener runs only once the event loop has polled, which the second turn makes sure of.
    await nextTurn().then(nextTurn);
    makeRoom?.();
    if (existsSync(path)) throw misconfigured(`${path} has appeared meanwhile, and is left as it is`);
    renameSync(partial, path);
    syncFolder(dirname(path));
    return result;
  });
}

/** SIGKILL leaves a process no time to clean up, so the next one that writes this file does. */
function removeAbandoned(path: string): void {
  const prefix = `${basename(path)}.partial-`;
  for (const name of readdirSync(dirname(path))) {
    const pid =
      name.startsWith(prefix) && /^(\d+)(?:-wal|-shm|-journal)?$/.exec(name.slice(prefix.length))?.[1];
    if (pid && !isRunning(Number(pid))) rmSync(join(dirname(path), name), { force: true });
  }
}

function isRunning(pid: number): boolean {
  try {
    return pid !== process.pid && process.kill(pid, 0);
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EPERM';
  }
}
