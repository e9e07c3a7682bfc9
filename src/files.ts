// These helpers read the files that users name, follow links and sync folders.

import { closeSync, fsyncSync, lstatSync, openSync, readlinkSync, readSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { CosignerError, misconfigured } from './errors.ts';
import { tooLarge } from './formats/text.ts';

const CAUSES: Partial<Record<string, string>> = {
  ENOENT: 'there is no such file',
  EACCES: 'permission is denied',
  EISDIR: 'it is a folder',
  EEXIST: 'it exists already',
};

export function fileError(verb: string, path: string, error: unknown): CosignerError {
  const { code = String(error) } = error as NodeJS.ErrnoException;
  return misconfigured(`cannot ${verb} ${path}: ${CAUSES[code] ?? code}`);
}

export function* chunksOf(path: string): Generator<Buffer> {
  let fd: number | undefined;
  try {
    fd = openSync(path, 'r');
    for (;;) {
      const chunk = Buffer.allocUnsafe(65536);
      const length = readSync(fd, chunk);
      if (length === 0) return;
      yield length === chunk.length ? chunk : Buffer.from(chunk.subarray(0, length));
    }
  } catch (error) {
    throw fileError('read', path, error);
  } finally {
    if (fd !== undefined) closeSync(fd);
  }
}

/**
 * Reads a file, and throws once it passes `limit` bytes, so that a huge file or a device cannot fill the
 * memory.
 */
export function readFileUpTo(path: string, limit: number): Buffer {
  const chunks: Buffer[] = [];
  let total = 0;
  for (const chunk of chunksOf(path)) {
    total += chunk.length;
    if (total > limit) throw tooLarge(path, limit);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** A new name in a folder is durable only once the folder has been synced. */
export function syncFolder(path: string): void {
  const folder = openSync(path, 'r');
  try {
    fsyncSync(folder);
  } finally {
    closeSync(folder);
  }
}

/** The file that a symbolic link leads to, even if that is gone. Any other path stays as it is. */
export function followLink(path: string, hops = 16): string {
  const isLink = hops > 0 && lstatSync(path, { throwIfNoEntry: false })?.isSymbolicLink();
  return isLink ? followLink(resolve(dirname(path), readlinkSync(path)), hops - 1) : path;
}
