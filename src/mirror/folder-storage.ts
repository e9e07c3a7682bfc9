// Keeps a mirror's files in a folder. Each is written under another name, synced and renamed, so it is never seen in part.

import { randomUUID } from 'node:crypto';
import fs from 'node:fs';
import { mkdir, readdir, rm, rmdir, stat, unlink } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { eachAtOnce, type Storage, type StoredFile, unavailable } from './storage.ts';

// These work on plain descriptors. With the file handles of node:fs/promises, a write takes twice as long.
const open = promisify(fs.open);
const readFile = promisify(fs.readFile);
const writeFile = promisify(fs.writeFile);
const fsync = promisify(fs.fsync);
const rename = promisify(fs.rename);

const DRAFTS = '.drafts';
/** A draft of this age was left by a crash, and not by another process that is still writing it. */
const STALE_MS = 3_600_000;

/** The folder itself is never made here, so that a volume which is not mounted is an error. */
export function folderStorage(root: string): Storage {
  let isSwept = false;

  async function put(files: readonly StoredFile[]): Promise<void> {
    await mkdir(join(root, DRAFTS)).catch(ignore('EEXIST'));
    if (!isSwept) await sweep(join(root, DRAFTS));
    isSwept = true;
    const parents = new Set(files.map(([path]) => dirname(path)));
    await eachAtOnce(parents, (folder) => mkdir(join(root, folder), { recursive: true }));
    await eachAtOnce(files, async ([path, bytes]) => {
      const draft = join(root, DRAFTS, randomUUID());
      try {
        await sync(draft, bytes);
        await rename(draft, join(root, path));
      } catch (error) {
        await rm(draft, { force: true });
        throw error;
      }
    });
    // A process that crashed may have made a folder without syncing it, so every folder up to the root is synced.
    const folders = new Set(parents);
    for (const folder of folders) folders.add(dirname(folder));
    await eachAtOnce(folders, (folder) => sync(join(root, folder)));
  }

  async function remove(folder: string, names: readonly string[]): Promise<void> {
    await eachAtOnce(names, (name) => unlink(join(root, folder, name)).catch(ignore('ENOENT')));
    await rmdir(join(root, folder)).catch(ignore('ENOTEMPTY', 'ENOENT'));
  }

  const fail = (error: unknown): never => {
    throw unavailable(error);
  };
  return {
    name: root,
    get: (path) => readFile(join(root, path)).catch(ignore('ENOENT')).catch(fail),
    put: (files) => put(files).catch(fail),
    list: async (folder) => (await readdir(join(root, folder)).catch(ignore('ENOENT')).catch(fail)) ?? [],
    remove: (folder, names) => remove(folder, names).catch(fail),
  };
}

function ignore(...codes: string[]): (error: unknown) => undefined {
  return (error) => {
    if (!codes.includes((error as NodeJS.ErrnoException).code ?? '')) throw error;
    return undefined;
  };
}

/** Makes a folder durable, or a new file with these bytes. */
async function sync(path: string, bytes?: Uint8Array): Promise<void> {
  const descriptor = await open(path, bytes ? 'wx' : 'r');
  try {
    if (bytes) await writeFile(descriptor, bytes);
    await fsync(descriptor);
  } finally {
    fs.closeSync(descriptor);
  }
}

async function sweep(drafts: string): Promise<void> {
  for (const name of await readdir(drafts)) {
    const found = await stat(join(drafts, name)).catch(ignore('ENOENT'));
    if (found && Date.now() - found.mtimeMs > STALE_MS) await rm(join(drafts, name), { force: true });
  }
}
