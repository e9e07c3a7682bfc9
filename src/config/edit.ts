// Writes a config file atomically, so that a crash leaves the old file or the new one.

import { randomBytes } from 'node:crypto';
import {
  chmodSync,
  chownSync,
  existsSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { misconfigured } from '../errors.ts';
import { fileError, syncFolder } from '../files.ts';
import { readConfigJson } from './load.ts';

export function writeNewConfig(file: string, settings: object): void {
  if (existsSync(file)) throw misconfigured(`${file} has appeared meanwhile, and is left as it is`);
  replaceFile(file, encode(settings));
}

/** Keeps the order of the keys. */
export function setConfigKey(file: string, key: string, value: string): void {
  const settings = readConfigJson(file) as Record<string, unknown>;
  if (settings[key] !== value) replaceFile(realpathSync(file), encode({ ...settings, [key]: value }));
}

function encode(settings: object): string {
  return `${JSON.stringify(settings, null, 2)}\n`;
}

/** Keeps the owner and mode of the file that it replaces. */
function replaceFile(path: string, text: string): void {
  const partial = `${path}.partial-${randomBytes(4).toString('hex')}`;
  try {
    const old = statSync(path, { throwIfNoEntry: false });
    writeFileSync(partial, text, { flag: 'wx', mode: old ? 0o600 : 0o666, flush: true });
    if (old && process.getuid?.() === 0) chownSync(partial, old.uid, old.gid);
    if (old) chmodSync(partial, old.mode);
    renameSync(partial, path);
    syncFolder(dirname(path));
  } catch (error) {
    rmSync(partial, { force: true });
    throw fileError('write', path, error);
  }
}
