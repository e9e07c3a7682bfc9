// Signatures and proof files, made by one side and checked by the other.

import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { privateKeyObject } from '../../signers/algorithms.ts';
import { verifySubtree, verifySubtreeSignature } from '../../src/verify.ts';
import { cosigner, post, tempWitness } from '../support/command.js';
import {
  ecdsaKey,
  ed25519Key,
  rfc6962Key,
  sha256,
  signatureLine,
  signedNote,
  treeHead,
} from '../support/logs.js';
import { tempDir } from '../support/temp.js';
import {
  accepts,
  attempt,
  base64,
  damaged,
  entries,
  flipped,
  go,
  keyBytes,
  lineOf,
  policyOf,
  saved,
  textOf,
} from './golibs.js';
import { sigsumLog } from './helpers.js';

const NAME = 'witness.example/theirs';
const leaves = entries(0, 300);
const log = sigsumLog('log').append(...leaves);
const { origin } = log;
const TEXT = textOf(log.checkpoint());

/** The key types that each library verifies. */
const VERIFIERS = { torchwood: [1, 4, 6], formats: [1, 4, 6], sigsum: [1, 4], tessera: [4, 6] };
const verifiersOf = (vkey) =>
  Object.keys(VERIFIERS).filter((lib) => VERIFIERS[lib].includes(keyBytes(vkey)[0]));
const acceptedBy = (libs, vkey, note) => libs.filter((lib) => accepts(`${lib}.verify`, { vkey, note }));

function tampered(note, vkey) {
  const line = lineOf(note, vkey);
  return [
    note.replace(line, damaged(line)),
    note.replace(line, damaged(line, 11)),
    note.replace('\n300\n', '\n301\n'),
    note.replace(base64(log.hash()), base64(flipped(log.hash()))),
  ];
}

function expectOnlyUntouched(libs, vkey, note) {
  expect(acceptedBy(libs, vkey, note)).toEqual(libs);
  for (const bad of tampered(note, vkey)) expect(acceptedBy(libs, vkey, bad), bad).toEqual([]);
}

async function output(running) {
  const { code, stdout, stderr } = await running;
  expect(code, stderr).toBe(0);
  return stdout;
}

async function cosigned() {
  const witness = await tempWitness({ logs: [log] });
  return { ...witness, note: await output(witness.run(['cosign'], { input: log.request() })) };
}

const verify = (input, ...args) => cosigner(['verify', ...args], { input });
const codes = async (notes, ...args) =>
  (await Promise.all(notes.map((note) => verify(note, ...args)))).map(({ code }) => code);

describe('checkpoints', () => {
  test('they verify our cosignatures', async () => {
    const { vkeys, note } = await cosigned();
    expect(vkeys.map((vkey) => keyBytes(vkey)[0])).toEqual([4, 6]);
    for (const vkey of vkeys) expectOnlyUntouched(verifiersOf(vkey), vkey, note);
  });

  test.each([
    [1, { algorithm: 'ed25519', type: 'log' }],
    [4, { algorithm: 'ed25519' }],
    [6, { algorithm: 'ml-dsa-44' }],
  ])('they verify our own log with a key of type %i', async (type, key) => {
    const cwd = tempDir();
    const path = `${cwd}/key`;
    const keys = [{ backend: 'file', path, ...key }];
    const config = saved(JSON.stringify({ name: origin, keys, state: `${cwd}/db`, logs: [{ own: true }] }));
    // sigsum-go takes only a log whose origin follows from its key.
    const pem = privateKeyObject('ed25519', sha256('log')).export({ type: 'pkcs8', format: 'pem' });
    if (type === 1) writeFileSync(path, pem, { mode: 0o600 });
    const vkey = (await output(cosigner(['init', '--unused-key', '-c', config]))).trim();
    expect(keyBytes(vkey)[0]).toBe(type);
    const note = await output(cosigner(['sign-checkpoint', '-c', config], { input: log.unsignedRequest() }));
    expectOnlyUntouched(['torchwood', 'formats', ...(type === 1 ? ['sigsum'] : [])], vkey, note);
  });

  test.each([
    ['torchwood', 4],
    ['torchwood', 6],
    ['formats', 4],
    ['formats', 6],
    ['sigsum', 4],
  ])('we verify a cosignature by %s of type %i', async (lib, type) => {
    const { vkey, note } = go(`${lib}.sign`, { name: NAME, seed: 'theirs', type, text: TEXT });
    const line = lineOf(note, vkey);
    const other = lineOf(
      go(`${lib}.sign`, { name: NAME, seed: 'theirs', type, text: TEXT.replace('\n300\n', '\n301\n') }).note,
      vkey,
    );
    const notes = [line, damaged(line), damaged(line, 11), other].map((one) => log.checkpoint() + one);
    expect(await codes(notes, '--key', log.vkey, '--key', vkey, '--max-age', '1h')).toEqual([0, 1, 1, 1]);
  });

  test.each([
    ...[1, 4, 6].flatMap((type) => [
      ['torchwood', type],
      ['formats', type],
    ]),
    ['sigsum', 1],
  ])('we cosign for a log that signs with %s and type %i', async (lib, type) => {
    const { vkey, note } = go(`${lib}.sign`, { name: origin, seed: 'log', type, text: TEXT });
    const { add } = await (await tempWitness({ logs: [{ origin, vkey }] })).serve();
    for (const bad of tampered(note, vkey)) expect((await add(`old 0\n\n${bad}`)).status, bad).toBe(403);
    expect((await add(`old 0\n\n${note}`)).status).toBe(200);
  });
});

describe('log keys of types 0x02 and 0x05', () => {
  const head = treeHead({ origin, size: log.size, root: Buffer.from(log.hash()) });
  const served = async (vkey) => (await tempWitness({ logs: [{ origin, vkey }] })).serve();

  test.each(
    ['P-256', 'P-384', 'P-521'].flatMap((curve) => [
      [2, curve, ecdsaKey],
      [5, curve, rfc6962Key],
    ]),
  )(
    'we cosign what formats accepts of type %i on %s, and nothing else',
    async (type, namedCurve, makeKey) => {
      const key = makeKey(origin, generateKeyPairSync('ec', { namedCurve }));
      const note = signedNote(head, key.line(head));
      expect(keyBytes(key.vkey)[0]).toBe(type);
      expectOnlyUntouched(['formats'], key.vkey, note);
      const { add } = await served(key.vkey);
      for (const bad of tampered(note, key.vkey))
        expect((await add(`old 0\n\n${bad}`)).status, bad).toBe(403);
      expect((await add(`old 0\n\n${note}`)).status).toBe(200);

      // Type 0x05 does not cover extension lines.
      const extended = treeHead({ origin, size: head.size, root: head.root, extensions: ['more'] });
      const longer = signedNote(extended, key.line(extended));
      expect(accepts('formats.verify', { vkey: key.vkey, note: longer })).toBe(type === 2);
      expect((await add(`old 300\n\n${longer}`)).status).toBe(type === 2 ? 200 : 400);
    },
  );

  test('we cosign the checkpoint that formats makes from a get-sth reply, under its vkey', async () => {
    const key = rfc6962Key(origin);
    const signed = Buffer.from(key.line(head).split(' ')[2], 'base64');
    const file = JSON.stringify({
      tree_size: Number(head.size),
      timestamp: Number(signed.readBigUInt64BE(4)),
      sha256_root_hash: base64(head.root),
      tree_head_signature: base64(signed.subarray(12)),
    });
    const spki = keyBytes(key.vkey).subarray(1);
    const { vkey, note } = go('formats.fromSTH', { url: `https://${origin}/`, spki, file });
    expect((await (await served(vkey)).add(`old 0\n\n${note}`)).status).toBe(200);
  });

  test('only we accept an RSA key, which RFC 6962 allows', async () => {
    const key = rfc6962Key(origin, generateKeyPairSync('rsa', { modulusLength: 2048 }));
    const note = signedNote(head, key.line(head));
    expect(accepts('formats.verify', { vkey: key.vkey, note })).toBe(false);
    expect((await (await served(key.vkey)).add(`old 0\n\n${note}`)).status).toBe(200);
  });
});

describe('extension lines', () => {
  const key = ed25519Key(origin);
  const [head, changed] = ['one', 'two'].map((word) => treeHead({ origin, extensions: [word, 'é more'] }));
  const signed = (which) => signedNote(which, key.line(which));

  test('our Ed25519 cosignature covers them, and our ML-DSA cosignature leaves them out', async () => {
    const { run, vkeys } = await tempWitness({ logs: [{ origin, vkey: key.vkey }] });
    const note = await output(run(['cosign'], { input: signed(head) }));
    const [ed, pq] = vkeys.map(
      (vkey) => (which) => acceptedBy(verifiersOf(vkey), vkey, signed(which) + lineOf(note, vkey)),
    );
    expect(ed(head)).toEqual(['torchwood', 'formats', 'tessera']);
    expect(ed(changed)).toEqual([]);
    expect(pq(head)).toEqual(['formats', 'tessera']);
    expect(pq(changed)).toEqual(['formats', 'tessera']);
    expect(pq(treeHead({ origin }))).toEqual(['torchwood', 'formats', 'tessera']);
  });

  test.each([
    ['torchwood', 4, 1],
    ['formats', 4, 1],
    ['formats', 6, 0],
  ])('we verify %s with type %i, and exit with %i if they change', async (lib, type, code) => {
    const { vkey, note } = go(`${lib}.sign`, { name: NAME, seed: 'theirs', type, text: head.text });
    const notes = [head, changed].map((which) => signed(which) + lineOf(note, vkey));
    expect(await codes(notes, '--key', key.vkey, '--key', vkey)).toEqual([0, code]);
  });

  test('torchwood does not sign them with ML-DSA', () => {
    const { error } = attempt('torchwood.sign', { name: NAME, seed: 'theirs', type: 6, text: head.text });
    expect(error).toMatch('extension lines');
  });
});

describe.each(['torchwood', 'formats'])('with %s', (lib) => {
  const tree = { size: log.size, root: log.hash() };
  const RANGES = [
    [0n, 300n],
    [0n, 7n],
    [8n, 13n],
    [128n, 256n],
    [256n, 300n],
    [299n, 300n],
  ];

  test('they verify our subtree signatures and proofs', async () => {
    const { note, vkeys, serve } = await cosigned();
    const { url } = await serve();
    for (const [start, end] of RANGES) {
      const { body: line } = await post(`${url}/sign-subtree`, log.subtreeRequest(start, end, note));
      const bareOf = (text) => Buffer.from(text.split(' ')[2], 'base64').subarray(12);
      const claim = { start, end, hash: log.hash(start, end), proof: log.proof(start, end), ...tree };
      const args = { vkey: vkeys[1], origin, ...claim, line, bare: bareOf(line) };
      go(`${lib}.verifySubtree`, args);
      for (const change of [
        { line: damaged(line), bare: bareOf(damaged(line)) },
        { origin: 'another' },
        { start: 2n, end: 4n, hash: log.hash(2n, 4n), proof: log.proof(2n, 4n) },
        { root: flipped(tree.root) },
      ])
        expect(accepts(`${lib}.verifySubtree`, { ...args, ...change })).toBe(false);
    }
  });

  test.each(RANGES)('we verify their signature and proof of the subtree [%d, %d)', (start, end) => {
    const made = go(`${lib}.signSubtree`, {
      name: NAME,
      seed: 'theirs',
      type: 6,
      origin,
      leaves,
      start,
      end,
    });
    const bytes = (text) => Buffer.from(text, 'base64');
    const { vkey } = made;
    // formats gives the bare signature.
    const line =
      made.line ??
      signatureLine(NAME, Buffer.from(vkey.split('+')[1], 'hex'), [...Buffer.alloc(8), ...bytes(made.bare)]);
    const subtree = { start, end, hash: bytes(made.hash) };
    const other = { ...subtree, hash: flipped(subtree.hash) };
    const proof = (made.proof ?? []).map(bytes);
    expect([subtree, other].map((one) => verifySubtree(one, tree, proof))).toEqual([true, false]);
    expect(verifySubtreeSignature(line, { vkey, origin, subtree }).line).toBe(line);
    if (made.bare)
      expect(verifySubtreeSignature(`${made.bare}\n`, { vkey, origin, subtree }).line).toBe(line);
    expect(() => verifySubtreeSignature(damaged(line), { vkey, origin, subtree })).toThrow('no valid');
    expect(() => verifySubtreeSignature(line, { vkey, origin, subtree: other })).toThrow('no valid');
  });

  test.each([
    [0, undefined],
    [299, Buffer.of(0, 255, 10)],
  ])('both write the same .tlog-proof of leaf %i, and both verify it', async (index, extra) => {
    const { note, vkeys } = await cosigned();
    const policy = policyOf(
      log.vkey,
      vkeys.map((vkey) => ({ vkey })),
    );
    const tiles = tempDir();
    log.writeTiles(tiles);
    const args = [
      'prove',
      '--tiles',
      tiles,
      '--index',
      `${index}`,
      ...(extra ? ['--extra', saved(extra)] : []),
    ];
    const file = await output(cosigner([...args, '-'], { input: note }));
    expect(go(`${lib}.prove`, { leaves, index, note, extra })).toBe(file);

    const [hash] = log.proof(BigInt(index), BigInt(index + 1));
    const files = [
      file,
      file.replace(`index ${index}`, `index ${index ^ 1}`),
      file.replace(base64(hash), base64(flipped(hash))),
      file.replace(lineOf(note, vkeys[0]), ''),
      file.replace(lineOf(note, vkeys[1]), damaged),
    ];
    const leaf = leaves[index];
    const theirs = files.map((one) => accepts(`${lib}.verifyProof`, { policy, leaf, file: one }));
    expect(theirs).toEqual([true, false, false, false, false]);
    expect(await codes(files, '--policy', saved(policy), '--leaf', saved(leaf))).toEqual([0, 1, 1, 1, 1]);
  });
});
