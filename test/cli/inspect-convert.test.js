import { generateKeyPairSync } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { checkpointToSth, convertKey, inspect, sthToCheckpoint } from '../../src/verify.ts';
import { refusal } from '../formats/refusal.js';
import { cosigner } from '../support/command.js';
import {
  cosignatureKey,
  ecdsaKey,
  ed25519Key,
  mlDsaKey,
  rfc6962Key,
  signedNote,
  treeHead,
} from '../support/logs.js';
import { sigsumProof, tlogProof } from '../support/proofs.js';

const head = treeHead({ size: 2n ** 63n - 1n });
const pair = generateKeyPairSync('ed25519');
const [log, witness, ct] = [ed25519Key('w', pair), cosignatureKey('w', pair), rfc6962Key(head.origin)];
const note = signedNote(head, ct.line(head));

describe('convert', () => {
  test.each([
    [log, 'log', ['hex', 'pem', 'openssh']],
    [witness, 'cosignature', ['hex', 'pem', 'openssh']],
    [mlDsaKey('pq'), undefined, ['hex', 'pem']],
    [ecdsaKey('ec'), 'log', ['hex', 'pem']],
    [ct, 'rfc6962', ['hex', 'pem']],
  ])('key %# comes back from every form', ({ vkey, name }, type, forms) => {
    for (const form of forms) expect(convertKey(convertKey(vkey, form), 'vkey', { name, type })).toBe(vkey);
  });

  test("takes a CT log's key in bare base64", () => {
    expect(convertKey(ct.publicKey.toString('base64'), 'vkey', { name: ct.name, type: 'rfc6962' })).toBe(
      ct.vkey,
    );
  });

  test('gives the 0x04 form of a witness key that was published as 0x01', async () => {
    const { stdout } = await cosigner(['convert', '--to', 'vkey', '--type', 'cosignature', log.vkey]);
    expect(stdout).toBe(`${witness.vkey}\n`);
  });

  const pem = (key) => key.export({ format: 'pem', type: key.type === 'public' ? 'spki' : 'pkcs8' });
  test.each([
    ['no type', pem(pair.publicKey), { name: 'w' }, /^config: .*log or cosignature/],
    ['no name', pem(pair.publicKey), { type: 'log' }, /^config: a vkey needs a name/],
    ['a bad name', log.vkey, { name: 'a b' }, /^config: .*key name/],
    ['a private key', pem(pair.privateKey), {}, /this is a private key/],
    ['an X25519 key', pem(generateKeyPairSync('x25519').publicKey), {}, /not x25519/],
    ['a cut OpenSSH key', convertKey(log.vkey, 'openssh').slice(0, -6), {}, /damaged/],
  ])('refuses %s', (_, key, options, cause) => {
    expect(refusal(() => convertKey(key, 'vkey', options))).toMatch(cause);
  });

  const reply = `{"tree_size":${head.size},"timestamp":1700000000999,"sha256_root_hash":"${head.root.toString('base64')}","tree_head_signature":"${Buffer.from(note.split(' ').at(-1), 'base64').subarray(12).toString('base64')}"}\n`;

  test('turns a checkpoint into a get-sth reply and back, without rounding', async () => {
    const to = async (form, input) =>
      (await cosigner(['convert', '--to', form, '--key', ct.vkey], { input })).stdout;
    expect(await to('sth', note)).toBe(reply);
    expect(await to('checkpoint', `\ufeff${reply.replaceAll(',', ' ,\r\n')}`)).toBe(note);
  });

  test('converts only a tree head that the key has signed', () => {
    expect(refusal(() => sthToCheckpoint(reply.replace('999', '998'), ct.vkey))).toMatch(/^bad-signature/);
    expect(refusal(() => checkpointToSth(note.replace('807\n', '806\n'), ct.vkey))).toMatch(/^bad-signature/);
    expect(refusal(() => sthToCheckpoint(reply, log.vkey))).toMatch(/^config: .*type 0x05/);
    for (const bad of ['', 'null', '[]', '{"tree_size":1e3}'])
      expect(refusal(() => sthToCheckpoint(bad, ct.vkey))).toMatch(/^malformed/);
  });
});

describe('inspect', () => {
  const [hash, sigsum] = [head.root.toString('base64'), sigsumProof(head.root)];

  test.each([
    ['key', witness.vkey, { name: 'w', id: witness.keyId.toString('hex'), algorithm: 'ed25519' }],
    [
      'checkpoint',
      note,
      { size: head.size, signatures: [{ looksLike: 'RFC 6962 tree head', time: '2023-11-14T22:13:20Z' }] },
    ],
    ['unsigned-checkpoint', head.text, { root: hash, signatures: [] }],
    ['note', `Hello\n\n${log.line(head)}`, { text: ['Hello'], signatures: [{ looksLike: 'Ed25519' }] }],
    ['add-checkpoint', `old 3\n${hash}\n\n${note}`, { oldSize: 3n, proof: [hash] }],
    ['sign-checkpoint', `old 0\n\n${head.text}`, { oldSize: 0n }],
    ['sign-subtree', `subtree 4 8\n${hash}\n\n${note}`, { subtree: { start: 4n, end: 8n, hash } }],
    [
      'signature-lines',
      mlDsaKey('pq').line(head, 0n),
      { signatures: [{ looksLike: 'ML-DSA-44 cosignature', time: 'none' }] },
    ],
    ['tlog-proof', tlogProof('entry', log), { index: 1n, extra: 'ZW50cnk=' }],
    ['sigsum-proof', sigsum.proof, { version: 2, cosignatures: [{ time: '1970-01-01T00:16:40Z' }] }],
    ['policy', Buffer.from(sigsum.policy, 'utf16le'), { quorum: 'w', witnesses: [{ name: 'w' }] }],
  ])('explains the kind %s', (kind, input, claims) => {
    expect(inspect(input)).toMatchObject({ kind, verified: false, claims });
  });

  test.each([
    ['', /this is no key, note/],
    [`PRIVATE+KEY+${log.vkey}`, /^malformed: this is a private key[^+]*$/],
    [note.replaceAll('\n', '\r\n'), /CRLF/],
    [note.replace('—', '-'), /em dash/],
  ])('names what is wrong with input %#', (input, cause) => {
    expect(refusal(() => inspect(input))).toMatch(cause);
  });

  test('the command says that it has verified nothing', async () => {
    const { code, stdout } = await cosigner(['inspect'], { input: note });
    expect(code).toBe(0);
    expect(stdout).toMatch(/^kind: checkpoint\norigin: log.example\/a\n[^]*\nNothing has been verified/);
    const json = await cosigner(['inspect', '--json', witness.vkey]);
    expect(JSON.parse(json.stdout)).toMatchObject({ kind: 'key', verified: false });
  });
});
