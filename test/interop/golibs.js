// Calling the Go libraries through golibs/, and what the tests that do so share.

import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { expect, onTestFinished } from 'vitest';
import { tempDir } from '../support/temp.js';
import { tool } from '../../harness/tools.js';

export const base64 = (bytes) => Buffer.from(bytes).toString('base64');

function json(args) {
  return JSON.stringify(args, function (key, value) {
    if (this[key] instanceof Uint8Array) return base64(this[key]);
    return typeof value === 'bigint' ? Number(value) : value;
  });
}

/** Gives `{ value }`, or `{ error }` if the library refuses. Anything else that goes wrong throws. */
export const attempt = (call, args) =>
  JSON.parse(execFileSync(tool('golibs'), [call], { input: json(args), stdio: 'pipe', timeout: 90_000 }));

export function go(call, args) {
  const { value, error } = attempt(call, args);
  expect(error, call).toBeUndefined();
  return value;
}

export const accepts = (call, args) => attempt(call, args).error === undefined;

/** Starts a call that serves until the test ends, and gives its first reply. */
export async function goServer(call, args) {
  const child = spawn(tool('golibs'), [call], { stdio: ['pipe', 'pipe', 'ignore'] });
  onTestFinished(() => void child.kill('SIGKILL'));
  child.stdin.write(json(args));
  const [line] = await once(createInterface(child.stdout), 'line');
  return JSON.parse(line).value;
}

/** transparency-dev/witness with an Ed25519 and an ML-DSA key, and sign-subtree. Gives `url` and `vkeys`. */
export const subtreeWitness = ({ vkey }) =>
  goServer('witness.serve', { name: 'witness.example/go', seed: 'go', vkey });

export const entries = (from, to) => Array.from({ length: to - from }, (_, i) => `entry ${from + i}`);

export function saved(content) {
  const file = join(tempDir(), 'file');
  writeFileSync(file, content);
  return file;
}

/** A policy that needs all the witnesses, each a `{ vkey, url }`. */
export function policyOf(logKey, witnesses) {
  const lines = witnesses.map(({ vkey, url = '' }, i) => `witness w${i} ${vkey} ${url}\n`);
  const names = witnesses.map((_, i) => `w${i}`).join(' ');
  return `${logKey ? `log ${logKey}\n` : ''}${lines.join('')}group every all ${names}\nquorum every\n`;
}

export const keyBytes = (vkey) => Buffer.from(vkey.split('+').slice(2).join('+'), 'base64');
export const hexKey = (vkey) => keyBytes(vkey).toString('hex', 1);

/** The signature line of this key. */
export function lineOf(note, vkey) {
  const [name, id] = vkey.split('+');
  const isIt = ([, signer, bytes]) =>
    signer === name && Buffer.from(bytes, 'base64').toString('hex', 0, 4) === id;
  return [...note.matchAll(/^— (\S+) (\S+)\n/gm)].find(isIt)[0];
}

export const textOf = (note) => note.slice(0, note.lastIndexOf('\n\n') + 1);

export function flipped(bytes, at = 0) {
  const copy = Buffer.from(bytes);
  copy[at] ^= 1;
  return copy;
}

/** Changes one bit of a signature line. Byte 11 is the last of a timestamp; byte 20 is in any signature. */
export const damaged = (line, at = 20) =>
  line.replace(/\S+(?=\n$)/, (bytes) => base64(flipped(Buffer.from(bytes, 'base64'), at)));
