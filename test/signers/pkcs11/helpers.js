import { execFileSync } from 'node:child_process';
import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, vi } from 'vitest';
import { openPkcs11Signer } from '../../../signers/pkcs11/signer.ts';
import { verifies } from '../../support/signer-contract.js';

export const MESSAGE = Buffer.from('a message');
export const hex = (bytes) => Buffer.from(bytes).toString('hex');
export const eventually = (check) => vi.waitFor(check, { timeout: 60_000, interval: 20 });
export const failure = (kind, pattern) => ({
  name: 'SignerError',
  kind,
  message: expect.stringMatching(pattern),
});

export async function open(token, options) {
  const defaults = { uri: token.uri(), algorithm: 'ed25519', baseDir: token.dir, timeoutMs: 30_000 };
  const signer = await openPkcs11Signer({ ...defaults, ...options });
  onTestFinished(() => signer.close());
  return signer;
}

export async function expectSigns(signer) {
  expect(await verifies(signer, MESSAGE, await signer.sign(MESSAGE))).toBe(true);
}

export function pkcs11Tool({ softhsm, module, label, pin }, ...args) {
  const login = ['--module', softhsm ?? module, '--token-label', label, '--login', '--pin', pin];
  return execFileSync('pkcs11-tool', [...login, ...args], { encoding: 'utf8', stdio: 'pipe' });
}

export function toolKey(token, { label = 'cosigner', type = 'EC:edwards25519' } = {}, ...args) {
  pkcs11Tool(token, '--keypairgen', '--key-type', type, '--label', label, ...args);
}

/** Imports a new key with softhsm2-util, and returns the raw public key. */
export function importKey(token, { label = 'cosigner', id = '01', type = 'ed25519' } = {}, ...args) {
  const { privateKey, publicKey } = generateKeyPairSync(type);
  const file = join(token.dir, 'import.pem');
  writeFileSync(file, privateKey.export({ format: 'pem', type: 'pkcs8' }));
  const where = ['--token', token.label, '--pin', token.pin, '--label', label, '--id', id];
  execFileSync('softhsm2-util', ['--import', file, ...where, ...args]);
  return publicKey.export({ format: 'der', type: 'spki' }).subarray(-32);
}

/** A process that nobody has reaped yet does not count. */
export function isRunning(pid) {
  try {
    return !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, 'utf8'));
  } catch {
    return false;
  }
}

/** Unplugs SoftHSM itself, or plugs it back in. */
export function moveFolder({ dir }, away) {
  const names = [join(dir, 'tokens'), join(dir, 'away')];
  renameSync(...(away ? names : names.reverse()));
}

export const bytes = (text) => Buffer.from(text, 'hex');
export const ulong = (value) => new Uint8Array(BigUint64Array.of(BigInt(value)).buffer);

export function fakeTimeouts() {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'performance'] });
  onTestFinished(() => vi.useRealTimers());
}

/** Like `eventually`, but it leaves fake timers where they are. */
export async function until(condition) {
  for (const end = Date.now() + 60_000; !(await condition()); await sleep(10)) {
    if (Date.now() > end) throw new Error(`never true: ${condition}`);
  }
}
