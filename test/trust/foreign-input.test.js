// Files as the users of Sigsum and Sigstore have them.

import { generateKeyPairSync } from 'node:crypto';
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import {
  convertKey,
  inspect,
  Policy,
  verifyCheckpoint,
  verifyProof,
  verifySigsumProof,
} from '../../src/verify.ts';
import { expectRefusal } from '../cli/helpers.js';
import { refusal } from '../formats/refusal.js';
import { cosigner } from '../support/command.js';
import { ecdsaKey, ed25519Key, sha256, signedNote, treeHead } from '../support/logs.js';
import { sigsumProof } from '../support/proofs.js';
import { tempDir } from '../support/temp.js';

const message = sha256('data');
const sigsum = sigsumProof(message);
const policy = Policy.parse(sigsum.policy);
const [signer, other] = [sigsum.submitter, ed25519Key('other').vkey].map((key) => convertKey(key, 'openssh'));
const named = `sigsum-policy="sigsum-generic-2025-1" ${signer} a comment`;
const keyFile = `# Release keys\n${other}\n\n${named}\n`;
const check = (submitter, proof = sigsum.proof) =>
  refusal(() => verifySigsumProof(proof, policy, { submitter, message }));

function verify(args, files) {
  const cwd = tempDir();
  const all = { ...sigsum, keys: keyFile, data: 'data', ...files };
  for (const [name, content] of Object.entries(all)) writeFileSync(join(cwd, name), content);
  return cosigner(['verify', ...args.split(' ')], { cwd });
}

test('a Sigsum proof may not have two cosignatures of one key hash, known or not', () => {
  const [line] = /^cosignature=.*\n/m.exec(sigsum.proof);
  const stranger = (hash) => line.replace(/=\w+/, `=${hash.repeat(32)}`);
  expect(check(signer, sigsum.proof.replace(line, line + stranger('ab')))).toBe('accepted');
  for (const lines of [line + line, stranger('ab') + line + stranger('AB')])
    expect(check(signer, sigsum.proof.replace(line, lines))).toMatch(/^malformed: .*two cosignatures/);
});

test.each([
  [keyFile, /^accepted/],
  [keyFile.replaceAll('\n', '\r\n'), /^accepted/],
  [`${signer}\n${other}`, /^accepted/],
  [named, /^accepted/],
  [`${convertKey(signer, 'pem')}\n`, /^accepted/],
  [`# ${signer}\n${other}\n`, /^bad-signature: .*another submitter/],
  [`${signer}\n\nssh-rsa AAAA\n`, /^config: the submitter: line 3: /],
  ['# one\n# two\n', /^config: .*no key/],
])('submitter file %#', (file, result) => expect(check(file)).toMatch(result));

test('a key that names a policy is still a key', () => {
  expect(convertKey(named, 'hex')).toBe(sigsum.submitter);
  expect(inspect(named).claims.algorithm).toBe('ed25519');
});

test("the command takes a submitter's file, and says how to get a named policy", async () => {
  const rest = '--submitter keys --data data proof';
  expect(await verify(`--policy policy ${rest}`)).toMatchObject({ code: 0, stderr: '' });
  for (const args of [rest, `--policy sigsum-generic-2025-1 ${rest}`])
    expectRefusal(await verify(args), 2, /sigsum-policy show sigsum-generic-2025-1 > policy/);
});

test('a checkpoint of size 0 must have the root of the empty tree', () => {
  const log = ed25519Key(treeHead().origin);
  const result = (root) => {
    const head = treeHead({ size: 0n, root });
    return refusal(() => verifyCheckpoint(signedNote(head, log.line(head)), Policy.ofKeys([log.vkey])));
  };
  expect(result(sha256(''))).toBe('accepted');
  expect(result(sha256('other'))).toMatch(/^inconsistent: .*empty tree/);
});

test("a log's RSA key is named as such in every form, with what we take", () => {
  const pair = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const der = pair.publicKey.export({ format: 'der', type: 'spki' });
  const pems = ['spki', 'pkcs1'].map((type) => pair.publicKey.export({ format: 'pem', type }));
  const marked = Buffer.concat([Buffer.from('\xffPKIX-RSA-PKCS#1v1.5', 'latin1'), der]).toString('base64');
  const vkeys = [ecdsaKey('rekor.example', pair).vkey, `rekor.example+00000000+${marked}`];
  const cause = /an RSA key.*Ed25519, ECDSA or ML-DSA-44/;
  for (const key of [...pems, ...vkeys, der.toString('base64'), der.toString('hex')])
    expect(refusal(() => Policy.ofKeys([key]))).toMatch(cause);
  expect(refusal(() => convertKey(pems[0], 'vkey', { name: 'rekor.example', type: 'log' }))).toMatch(cause);
  expect(refusal(() => Policy.ofKeys([convertKey(signer, 'pem')]))).toContain('convert --to vkey');
});

const bundle = { mediaType: 'application/vnd.dev.sigstore.bundle.v0.3+json', verificationMaterial: {} };
const IS_BUNDLE = /a Sigstore bundle.*a signed checkpoint, a .tlog-proof or a Sigsum proof/;

test.each([
  JSON.stringify(bundle),
  `${JSON.stringify(bundle, null, 2)}\n`,
  JSON.stringify({ base64Signature: '', rekorBundle: {} }),
])('Sigstore bundle %# is named as such', (text) => {
  expect(refusal(() => verifyCheckpoint(text, policy))).toMatch(IS_BUNDLE);
  expect(refusal(() => verifyProof(Buffer.from(text), policy, { leaf: message }))).toMatch(IS_BUNDLE);
  expect(check(signer, text)).toMatch(IS_BUNDLE);
  expect(refusal(() => inspect(text))).toMatch(IS_BUNDLE);
});

test('the command names a bundle, and a checkpoint is not taken for one', async () => {
  expectRefusal(await verify('--policy policy bundle', { bundle: JSON.stringify(bundle) }), 1, IS_BUNDLE);
  const [log, head] = [ed25519Key('log'), treeHead({ origin: JSON.stringify(bundle) })];
  expect(verifyCheckpoint(signedNote(head, log.line(head)), Policy.ofKeys([log.vkey]), head).size).toBe(5n);
});
