import { createPublicKey, generateKeyPairSync } from 'node:crypto';
import { expect, test } from 'vitest';
import { encodePublicKey, publicKeyOf } from '../../src/formats/public-key.ts';
import { encodeVkey, makeVkey, parseLogKey, parseVkey } from '../../src/formats/vkey.ts';
import { cosignatureKey, ecdsaKey, ed25519Key, mlDsaKey, rfc6962Key, sha256 } from '../support/logs.js';
import { refusal } from './refusal.js';

const sumdb = 'sum.golang.org+033de0ae+Ac4zctda0e5eza+HJyk9SxEdh+s3Ux18htTTAD8OuAn8';

test.each([
  [1, ed25519Key],
  [2, ecdsaKey],
  [4, cosignatureKey],
  [5, rfc6962Key],
  [6, mlDsaKey],
])('a vkey of type %i round-trips, and its ID is checked', (type, make) => {
  const { name, keyId, publicKey, vkey } = make('log.example/é');
  expect(parseVkey(vkey)).toEqual({
    name,
    type,
    keyId: keyId.readUInt32BE(),
    publicKey: Buffer.from(publicKey),
  });
  expect(encodeVkey(makeVkey(name, type, publicKey))).toBe(vkey);
  const wrong = vkey.replace(/\+(.)/, (_, digit) => (digit === '0' ? '+1' : '+0'));
  expect(refusal(() => parseVkey(wrong))).toContain(`give ${keyId.toString('hex')}`);
});

test("a vkey's base64 may hold plus signs, and its ID leading zeros", () => {
  expect(encodeVkey(parseVkey(sumdb))).toBe(sumdb);
});

test('an ECDSA key ID is the hash of the SPKI alone, whatever the name', () => {
  const { publicKey } = ecdsaKey('a');
  for (const name of ['a', 'b'])
    expect(makeVkey(name, 2, publicKey).keyId).toBe(sha256(publicKey).readUInt32BE());
});

test.each([
  ['', /NAME\+ID\+KEY/],
  ['a+00000000', /NAME\+ID\+KEY/],
  [sumdb.replace('033de0ae', '33de0ae'), /8 hex digits/],
  [sumdb.replace('sum.', 'sum '), /key name/],
  [sumdb.replace('sum.golang.org', ''), /key name/],
  [`${sumdb}\n`, /base64/],
  [sumdb.slice(0, -4), /has 32 bytes, not 29/],
  ['a+00000000+AwAA', /unknown type 0x03/],
  ['a+00000000+BgAA', /has 1312 bytes, not 2/],
])('the vkey %j is refused', (text, cause) => {
  expect(refusal(() => parseVkey(text))).toMatch(cause);
});

test('a vkey has a length limit', () => {
  expect(refusal(() => parseVkey('a'.repeat(4096) + sumdb))).toMatch(/at most 4096/);
});

test.each([
  ['note', `PRIVATE+KEY+${sumdb}`],
  ['PEM', generateKeyPairSync('ed25519').privateKey.export({ format: 'pem', type: 'pkcs8' })],
  ['OpenSSH', '-----BEGIN OPENSSH PRIVATE KEY-----\nc2VjcmV0\n-----END OPENSSH PRIVATE KEY-----\n'],
])('a private key in %s form is refused without being shown', (_, text) => {
  expect(refusal(() => parseLogKey(text))).toBe(
    'malformed: this is a private key, where a public vkey belongs',
  );
});

test('a hex key stands for a Sigsum log', () => {
  const pair = generateKeyPairSync('ed25519');
  const { publicKey } = ed25519Key('a', pair);
  const { vkey } = ed25519Key(`sigsum.org/v1/tree/${sha256(publicKey).toString('hex')}`, pair);
  expect(encodeVkey(parseLogKey(publicKey.toString('hex').toUpperCase()))).toBe(vkey);
  expect(refusal(() => parseLogKey('abcd'))).toMatch(/64 hex digits/);
});

test('public keys come out in the forms that other tools read', () => {
  const [ed, ec] = [generateKeyPairSync('ed25519'), generateKeyPairSync('ec', { namedCurve: 'P-256' })];
  const [edKey, ecKey] = [cosignatureKey('a', ed), ecdsaKey('a', ec)].map(({ vkey }) =>
    publicKeyOf(parseVkey(vkey)),
  );
  expect(createPublicKey(encodePublicKey(edKey, 'pem')).equals(ed.publicKey)).toBe(true);
  expect(createPublicKey(encodePublicKey(ecKey, 'pem')).equals(ec.publicKey)).toBe(true);
  const blob = Buffer.concat([Buffer.from('\0\0\0\x0bssh-ed25519\0\0\0\x20'), edKey.publicKey]);
  expect(encodePublicKey(edKey, 'openssh')).toBe(`ssh-ed25519 ${blob.toString('base64')} a`);
  expect(refusal(() => encodePublicKey(ecKey, 'openssh'))).toMatch(/^config: only an Ed25519/);
});
