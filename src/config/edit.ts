// Writes a config file atomically, so that a crash leaves the old file or the new one.

import { randomBytes } from 'node:crypto';
import {
  chmodSync,
  chownSync,
  existsSync,
  readFileSync,
  realpathSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from 'node:fs';
import { dirname } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { misconfigured } from '../errors.ts';
import { fileError, syncFolder } from '../files.ts';
import { parseJson } from './json.ts';
import { applyEdit, type Edit } from './json-edit.ts';
import { checkConfig, type Config, readConfigText } from './load.ts';

export function writeNewConfig(file: string, settings: object): void {
  if (existsSync(file)) throw misconfigured(`${file} has appeared meanwhile, and is left as it is`);
  replaceFile(file, `${JSON.stringify(settings, null, 2)}\n`);
}

/** What the config would be after these edits. It throws if that would not be valid. */
export function withEdits(config: Config, edits: readonly Edit[]): Config {
  return checkConfig(config.file, parseJson(edits.reduce(applyEdit, readConfigText(config.file))));
}

/** Keeps the file's comments, order and line endings. It changes nothing unless the result is valid. */
export function editConfig(config: Config, edits: readonly Edit[]): void {
  const { file } = config;
  const before = readConfigText(file);
  const after = edits.reduce(applyEdit, before);
  if (after === before) return;
  // An edit names a key by its position, which another writer may have changed.
  if (!isDeepStrictEqual(checkConfig(file, parseJson(before)).keys, config.keys))
    throw misconfigured(`"keys" in ${file} has changed meanwhile. Run this command again`);
  checkConfig(file, parseJson(after));
  replaceFile(realpathSync(file), readFileSync(file).includes('\r') ? after.replaceAll('\n', '\r\n') : after);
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
