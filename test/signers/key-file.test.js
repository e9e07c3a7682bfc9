import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import { parseKeyFile } from '../../signers/key-file.ts';
import {
  both,
  der,
  ED25519,
  edPublic,
  join,
  KEY_FILES,
  ML_DSA_44,
  mlDsa,
  noteKey,
  openSsh,
  pkcs8,
  seed,
  version2,
} from '../support/key-files.js';

const otherSeed = Buffer.alloc(32, 9);
const parse = (text) => parseKeyFile(Buffer.from(text));

describe.each(KEY_FILES)('%s', (_, algorithm, text) => {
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
