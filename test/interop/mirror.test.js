// A mirror with real clients: Boulder uploads a CA's log to the built command, and torchwood and Tessera read the copy.

import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';
import { memoryLog } from '../../src/testing.ts';
import { verifySubtreeSignature } from '../../src/verify.ts';
import { tempWitness } from '../support/command.js';
import { tempDir } from '../support/temp.js';
import { attempt, entries, flipped, go, keyBytes } from './golibs.js';

const CA = { name: '32473.1', seed: 'ca', origin: 'oid/1.3.6.1.4.1.32473.1.0.1' };
const MIRROR_ID = '32473.3';
/** Each starts like a certificate's entry, with no extensions and the type 1. */
const LEAVES = entries(0, 20_000).map((text) => `\0\0\0\x01${text}`);
const tree = memoryLog(CA.origin).append(...LEAVES);

/** Writes a root program's list that has the CA, and gives its path. */
function issuers() {
  const dir = tempDir();
  const key = go('boulder.key', CA);
  const issuer = { base_id: CA.name, key_sha256: createHash('sha256').update(key, 'base64').digest('hex') };
  const lines = key.replace(/.{1,64}/g, '$&\n');
  writeFileSync(join(dir, 'cosigners.pem'), `-----BEGIN PUBLIC KEY-----\n${lines}-----END PUBLIC KEY-----\n`);
  writeFileSync(join(dir, 'cosigners.json'), JSON.stringify({ issuers: [issuer] }));
  return join(dir, 'cosigners.json');
}

async function startMirror() {
  const made = await tempWitness({ name: `oid/1.3.6.1.4.1.${MIRROR_ID}`, args: ['--mirror', 'tiles'] });
  made.configure({ mirror: { ...made.settings().mirror, issuers: issuers() } });
  const [vkey] = made.vkeys;
  let server = await made.serve();
  await server.logged({ msg: 'list read', added: 5 });
  async function restart() {
    await server.stop('SIGKILL');
    server = await made.serve();
  }

  /** One life of Boulder's client, which submits these sizes and then asks for the subtree from `start` to `end`. */
  function submit(sizes, start = 0n, end = 1n, changes = {}) {
    const subtree = { start, end, hash: tree.hash(start, end) };
    const mirror = { url: server.url, mirrorId: MIRROR_ID, mirrorKey: keyBytes(vkey).subarray(1) };
    const args = { ...CA, ...mirror, ...subtree, leaves: LEAVES, sizes, ...changes };
    const { value, error } = attempt('boulder.submit', args);
    if (error) throw new Error(error);
    verifySubtreeSignature(`${value.bare}\n`, { vkey, origin: CA.origin, subtree });
    return value.size;
  }
  const hash = originHash(CA.origin);
  const read = (call) => attempt(call, { url: `${server.url}/${hash}/`, origin: CA.origin, vkey });
  return { restart, submit, read, file: (path) => join(made.dir, 'tiles', hash, path) };
}

test("Boulder uploads a CA's log across restarts of both sides, and torchwood and Tessera read it", async () => {
  const { restart, submit, read } = await startMirror();
  // Boulder sends at most 8,192 entries in a request, so the first of these takes two.
  expect(submit([9000, 9001, 9216, 9300], 8192n, 9300n)).toBe(9300);
  expect(submit([9300], 9299n, 9300n)).toBe(9300);
  await restart();
  expect(submit([19_000, 20_000], 16_384n, 19_000n)).toBe(20_000);
  expect(read('torchwood.entries')).toEqual({ value: LEAVES });
  expect(read('tessera.fsck')).toEqual({ value: true });
});

test('a restarted Boulder goes on with a small log, which it sends again from the start', async () => {
  const { submit } = await startMirror();
  for (const size of [1, 300, 300, 2048, 2049, 2049]) expect(submit([size])).toBe(size);
});

test('Boulder gets no signature for a fork, another key, or a log number that the list does not cover', async () => {
  const { submit } = await startMirror();
  submit([300]);
  const leaves = LEAVES.with(299, LEAVES[0]);
  expect(() => submit([400], 0n, 1n, { leaves })).toThrow(/status 422/);
  expect(() => submit([400], 0n, 1n, { seed: 'another' })).toThrow(/status 403/);
  expect(() => submit([400], 0n, 1n, { origin: CA.origin.replace(/1$/, '6') })).toThrow(/status 404/);
  expect(submit([400])).toBe(400);
});

test("Tessera's fsck and torchwood's client notice one changed bit in the copy", async () => {
  const { submit, read, file } = await startMirror();
  submit([1000]);
  for (const path of ['tile/entries/003.p/232', 'tile/0/002', 'tile/1/000.p/3']) {
    const good = readFileSync(file(path));
    writeFileSync(file(path), flipped(good, 10));
    expect(read('tessera.fsck').error, path).toContain(path.replace('entries', '0'));
    expect(read('torchwood.entries').error, path).toMatch(/hash|inconsistent/);
    writeFileSync(file(path), good);
  }
  expect(read('tessera.fsck')).toEqual({ value: true });
});
