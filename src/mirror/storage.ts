// What a mirror needs from its storage: whole files by path, written atomically and durably.

import { Refusal } from '../engine/program-check.ts';

export type StoredFile = readonly [path: string, bytes: Uint8Array];

/** Paths are relative, and made by the mirror itself. Every method fails with a `StorageFault`. */
export interface Storage {
  /** Its place, for the operator. */
  readonly name: string;
  /** Gives undefined if there is no such file. */
  get(path: string): Promise<Buffer | undefined>;
  /** Resolves once every file is durable. After a failure each file is as it was, or new and whole. */
  put(files: readonly StoredFile[]): Promise<void>;
  /**
   * Puts a file, or gives false if it is no longer `old`. A storage has this if a write that was given up can still
   * take effect later.
   */
  swap?(file: StoredFile, old: Buffer | undefined): Promise<boolean>;
  /** The names of the files in a folder. */
  list(folder: string): Promise<string[]>;
  /** Removes files from a folder. One that is gone already is no fault. */
  remove(folder: string, names: readonly string[]): Promise<void>;
}

export class StorageFault extends Refusal {
  constructor(message: string, cause: unknown) {
    super('unavailable', message, { cause });
  }
}

export function unavailable(cause: unknown): StorageFault {
  return new StorageFault("the mirror's storage is unavailable", cause);
}

/** The headers with which a file is served, by us or by S3. A tile never changes, not even a partial one. */
export function headersFor(path: string): Record<string, string> {
  return /(?:^|\/)tile\//.test(path)
    ? { 'content-type': 'application/octet-stream', 'cache-control': 'public, max-age=31536000, immutable' }
    : { 'content-type': 'text/plain; charset=utf-8', 'cache-control': 'no-cache' };
}

/** Throws unless a small file can be written, listed and read. */
export async function probe(storage: Storage): Promise<void> {
  await storage.put([['probe/ok', Buffer.from('ok\n')]]);
  const [names, bytes] = await Promise.all([storage.list('probe'), storage.get('probe/ok')]);
  if (!names.includes('ok') || !bytes)
    throw unavailable(`${storage.name} does not show a file that was just written`);
}

const AT_ONCE = 16;

/** Runs a few tasks at a time. After a failure it starts no more, and waits for those that are running. */
export async function eachAtOnce<T>(items: Iterable<T>, task: (item: T) => Promise<unknown>): Promise<void> {
  const waiting = [...items].reverse();
  async function work(): Promise<void> {
    for (let item = waiting.pop(); item !== undefined; item = waiting.pop()) {
      await task(item).catch((error: unknown) => {
        waiting.length = 0;
        throw error;
      });
    }
  }
  const results = await Promise.allSettled(Array.from({ length: Math.min(AT_ONCE, waiting.length) }, work));
  for (const result of results) if (result.status === 'rejected') throw result.reason;
}
