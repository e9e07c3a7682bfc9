// What the journal's tests need beyond a witness's folder: snapshots of all of it, tokens, and the history.

import { execFileSync } from 'node:child_process';
import { cpSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect } from 'vitest';
import { ourLines, showing } from '../state/helpers.js';
import { tempDir } from '../support/temp.js';

/** Copies a whole folder but for the names in `except`, and gives a function that puts the copy back. */
export function snapshot({ dir }, except = []) {
  const saved = tempDir();
  const names = (folder) => readdirSync(folder).filter((name) => !except.includes(name));
  for (const name of names(dir)) cpSync(join(dir, name), join(saved, name), { recursive: true });
  return () => {
    for (const name of names(dir)) rmSync(join(dir, name), { recursive: true });
    cpSync(saved, dir, { recursive: true });
  };
}

/** Adds a token to the SoftHSM of `first`, and gives the URI of a key on it. */
export function secondToken(first, label = 'spare') {
  execFileSync('softhsm2-util', [
    '--init-token',
    '--free',
    '--label',
    label,
    '--pin',
    first.pin,
    '--so-pin',
    'so-pin',
  ]);
  return first.uri().replace(`token=${first.label}`, `token=${label}`);
}

/** An add-checkpoint body for this tree that carries our lines from `note`. */
export const withOurs = (log, note) => showing(log, log.size, ourLines(log, note));

/** Cosigns with the built command, and gives the note. */
export const cosign = async (w, log, oldSize) =>
  (await w.must(['cosign'], { input: log.request(oldSize) })).stdout;

export async function expectExit(running, code, cause = /^/) {
  const result = await running;
  expect(result.code, result.stdout + result.stderr).toBe(code);
  expect(result.stderr).toMatch(cause);
  if (code !== 0) expect(result.stdout).not.toContain('— ');
  return result;
}

export async function history(w, ...args) {
  const { stdout } = await w.must(['history', '--json', ...args]);
  return stdout
    .split('\n')
    .filter(Boolean)
    .map((line) => JSON.parse(line));
}
