import { createHash } from 'node:crypto';
import { getPublicKeyAsync } from '@noble/ed25519';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { encodeKeyFile, parseKeyFile } from '../../signers/key-file.ts';
import { publicKeyBlob, sshString, sshUint32 } from '../../signers/openssh.ts';

const seed = createHash('sha256').update('key file').digest();
const otherSeed = Buffer.alloc(32, 9);
const edPublic = await getPublicKeyAsync(seed);
const mlDsa = ml_dsa44.keygen(seed);

const join = (...parts) =>
  Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'hex') : part)));
const pem = (label, bytes) =>
  `-----BEGIN ${label}-----\n${bytes.toString('base64')}\n-----END ${label}-----\n`;
const parse = (text) => parseKeyFile(Buffer.from(text));

function der(tag, ...parts) {
  const content = join(...parts);
  const { length } = content;
  return join(Buffer.of(tag, ...(length < 128 ? [length] : [0x82, length >> 8, length & 255])), content);
}

const ED25519 = '06032b6570';
const ML_DSA_44 = '0609608648016503040311';
const pkcs8 = (oid, key, ...v2) =>
  pem('PRIVATE KEY', der(0x30, v2.length ? '020101' : '020100', der(0x30, oid), der(4, key), ...v2));
const version2 = (own) => pkcs8(ED25519, der(4, own), der(0xa0), der(0x81, '00', edPublic));
const both = (own) => pkcs8(ML_DSA_44, der(0x30, der(4, own), der(4, mlDsa.secretKey)));

function noteKey(type, publicKey, own = seed) {
  const name = 'example.com/café';
  const hash = createHash('sha256').update(`${name}\n`).update(join(type, publicKey)).digest('hex');
  return `PRIVATE+KEY+${name}+${hash.slice(0, 8)}+${join(type, own).toString('base64')}\n`;
}

function openSsh(own) {
  const blob = publicKeyBlob(edPublic);
  const secret = join(Buffer.alloc(8), blob, sshString(join(own, edPublic)), sshString('hello'));
  const header = join(Buffer.from('openssh-key-v1\0'), ...['none', 'none', ''].map(sshString), sshUint32(1));
  return pem('OPENSSH PRIVATE KEY', join(header, sshString(blob), sshString(secret)));
}

describe.each([
  ['PKCS#8 Ed25519', 'ed25519', pkcs8(ED25519, der(4, seed))],
  ['PKCS#8 version 2', 'ed25519', version2(seed)],
  ['the ML-DSA seed form', 'ml-dsa-44', pkcs8(ML_DSA_44, der(0x80, seed))],
  ['the ML-DSA form with both', 'ml-dsa-44', both(seed)],
  ['our own Ed25519 file', 'ed25519', encodeKeyFile({ algorithm: 'ed25519', seed })],
  ['our own ML-DSA file', 'ml-dsa-44', encodeKeyFile({ algorithm: 'ml-dsa-44', seed })],
  ['a note key of type 0x01', 'ed25519', noteKey('01', edPublic)],
  ['a note key of type 0x04', 'ed25519', noteKey('04', edPublic)],
  ['a note key of type 0x06', 'ml-dsa-44', noteKey('06', mlDsa.publicKey)],
  ['OpenSSH', 'ed25519', openSsh(seed)],
])('%s', (_, algorithm, text) => {
  test('is read however an editor saved it', () => {
    const windows = `\ufeff${text.replaceAll('\n', '\r\n')}`;
    const padded = `# a comment\n\n  ${text.replaceAll('\n', ' \n')}`;
    for (const saved of [text, text.trim(), windows, Buffer.from(windows, 'utf16le'), padded]) {
      expect(parse(saved)).toEqual({ algorithm, seed });
    }
  });

  test('when damaged, gives a whole seed or a refusal that quotes nothing', () => {
    const damage = fc.tuple(
      fc.nat(Math.min(text.length, 500)),
      fc.nat(8),
      fc.stringMatching(/^[A-Za-z+/]{0,4}$/),
    );
    fc.assert(
      fc.property(damage, ([at, cut, added]) => {
        let key;
        try {
          key = parse(text.slice(0, at) + added + text.slice(at + cut));
        } catch (error) {
          expect(error).toMatchObject({ name: 'SignerError', kind: 'config' });
          expect(error.message).not.toMatch(/[A-Za-z0-9/]{16}/);
          return;
        }
        expect(key.seed).toHaveLength(32);
      }),
    );
  });
});

test.each([
  ['an empty file', '', /no private key/],
  ['a bare seed', seed.toString('hex'), /no private key/],
  ['a vkey', noteKey('01', edPublic, edPublic).replace('PRIVATE+KEY+', ''), /a public key/],
  ['two keys', version2(seed) + noteKey('01', edPublic), /several/],
  ['a file over the limit', version2(seed).padEnd(65_537), /too large/],
  ['a missing END line', version2(seed).replace(/-----END.*/, ''), /no END line/],
  ['stray characters', version2(seed).replace('\n', '\n*'), /bad base64/],
  ['a short seed', pkcs8(ED25519, der(4, seed.subarray(1))), /not 32 bytes/],
  ['bytes after the seed', pkcs8(ED25519, join(der(4, seed), '00')), /not PKCS#8/],
  ['an expanded key alone', pkcs8(ML_DSA_44, der(4, mlDsa.secretKey)), /without its seed/],
  ['ML-DSA-65', pkcs8('0609608648016503040312', der(0x80, seed)), /neither/],
  ['a note key of type 0x02', noteKey('02', edPublic), /neither/],
  ["another key's hash", noteKey('01', edPublic, otherSeed), /hash does not match/],
  ["another key's public key in PKCS#8", version2(otherSeed), /public key does not match/],
  ["another key's public key in OpenSSH", openSsh(otherSeed), /public key does not match/],
  ["another key's expanded key", both(otherSeed), /expanded key does not match/],
])('refuses %s', (_, text, cause) => {
  expect(() => parse(text)).toThrow(cause);
});
