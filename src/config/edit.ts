// Changes one key of a config file atomically.

import { randomBytes } from 'node:crypto';
import { chmodSync, chownSync, realpathSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { fileError, syncFolder } from '../files.ts';
import { readConfigJson } from './load.ts';

/** Keeps the order of the keys, and the file's owner and mode. A crash leaves the old file or the new one. */
export function setConfigKey(file: string, key: string, value: string): void {
  const settings = readConfigJson(file) as Record<string, unknown>;
  if (settings[key] === value) return;
  const path = realpathSync(file);
  const partial = `${path}.partial-${randomBytes(4).toString('hex')}`;
  try {
    const { mode, uid, gid } = statSync(path);
    const text = `${JSON.stringify({ ...settings, [key]: value }, null, 2)}\n`;
    writeFileSync(partial, text, { flag: 'wx', mode: 0o600, flush: true });
    if (process.getuid?.() === 0) chownSync(partial, uid, gid);
    chmodSync(partial, mode);
    renameSync(partial, path);
    syncFolder(dirname(path));
  } catch (error) {
    rmSync(partial, { force: true });
    throw fileError(`set "${key}" in`, file, error);
  }
}
