import { generateKeyPairSync } from 'node:crypto';
import { afterEach, describe, expect, test } from 'vitest';
import { parseSignedCheckpoint } from '../../src/formats/checkpoint.ts';
import { encodeNote } from '../../src/formats/note.ts';
import { makeVkey, parseVkey } from '../../src/formats/vkey.ts';
import { logSignatures, openCheckpoint, openOffThread } from '../../src/trust/open.ts';
import { Verifier } from '../../src/trust/verifier.ts';
import { refusal } from '../formats/refusal.js';
import {
  cosignatureKey,
  ecdsaKey,
  ed25519Key,
  mlDsaKey,
  rfc6962Key,
  sha256,
  signatureLine,
  signedNote,
  treeHead,
} from '../support/logs.js';

const head = treeHead({ size: 2n ** 63n - 1n });
const extended = treeHead({ ...head, extensions: ['Timestamp: 1'] });
const { origin } = head;
const TIME = 1_700_000_000n;
const BAD = /^bad-signature: the signature by .* does not verify/;
const UNSIGNED = /^bad-signature: the checkpoint has no signature/;

const curve = (namedCurve) => generateKeyPairSync('ec', { namedCurve });
const rsa = (modulusLength) => generateKeyPairSync('rsa', { modulusLength });
const verifier = ({ vkey }) => new Verifier(parseVkey(vkey));
const opened = [];
function open(note, ...keys) {
  opened.push([parseSignedCheckpoint(note), keys.map(verifier)]);
  return openCheckpoint(...opened.at(-1));
}
// Every case is a case of the other path too.
afterEach(async () => {
  for (const args of opened.splice(0)) {
    const [here, there] = await Promise.allSettled([
      (async () => openCheckpoint(...args))(),
      openOffThread(...args),
    ]);
    expect(there).toEqual(here);
  }
});
const opening = (note, ...keys) => refusal(() => open(note, ...keys));
const [ed, cosigner, ct, mlDsa] = [ed25519Key, cosignatureKey, rfc6962Key, mlDsaKey].map((make) =>
  make(origin),
);

describe.each([
  ['Ed25519', ed, 0n, true],
  ...['P-256', 'P-384', 'P-521'].map((name) => [`ECDSA ${name}`, ecdsaKey(origin, curve(name)), 0n, true]),
  ['Ed25519 cosignature', cosigner, TIME, true],
  ['RFC 6962 ECDSA', ct, TIME, false],
  ['RFC 6962 RSA', rfc6962Key(origin, rsa(2048)), TIME, false],
  ['ML-DSA-44', mlDsa, TIME, false],
])('a log signature by %s', (_, key, timestamp, coversExtensions) => {
  const signature = key.signature(head, TIME);
  const line = signatureLine(origin, key.keyId, signature);
  const trusted = verifier(key);
  const verifies = (bytes) => trusted.verifyCheckpoint(head, bytes) !== undefined;

  test('verifies, with its time in seconds', () => {
    expect(open(signedNote(head, line), key)).toMatchObject({ ...head, signatures: [{ timestamp }] });
  });

  test('fails for another origin, size or root', () => {
    for (const change of [{ origin: 'other' }, { size: head.size - 1n }, { root: sha256('other') }]) {
      expect(opening(signedNote(treeHead({ ...head, ...change }), line), key)).toMatch(BAD);
    }
  });

  test('fails when cut at any length, or lengthened', () => {
    expect([...signature.keys()].filter((length) => verifies(signature.subarray(0, length)))).toEqual([]);
    expect(verifies(Buffer.concat([signature, Buffer.of(0)]))).toBe(false);
  });

  test('fails with a bit flipped near either end', () => {
    const places = [...signature.keys()].filter((at) => at < 20 || at >= signature.length - 8);
    expect(places.filter((at) => verifies(signature.map((byte, i) => (i === at ? byte ^ 2 : byte))))).toEqual(
      [],
    );
  });

  test(`${coversExtensions ? 'covers' : 'cannot vouch for'} extension lines`, () => {
    expect(trusted.coversExtensions).toBe(coversExtensions);
    expect(opening(signedNote(extended, key.line(extended)), key)).toMatch(
      coversExtensions ? /^accepted/ : /^malformed: .*extension lines/,
    );
    expect(opening(signedNote(extended, line), key)).toMatch(coversExtensions ? BAD : /^malformed/);
  });
});

test('extension lines may stand beside an ML-DSA line, but not beside a verified RFC 6962 line', () => {
  const note = signedNote(extended, ...[ed, mlDsa, ct].map((key) => key.line(extended)));
  expect(opening(note, ed, mlDsa)).toBe('accepted');
  expect(opening(note, ed, ct)).toMatch(/^malformed: .*RFC 6962/);
  const [line] = logSignatures(parseSignedCheckpoint(note), [verifier(mlDsa)]);
  expect(line.key.coversExtensions).toBe(false);
});

describe.each([
  ['Ed25519', cosigner],
  ['ML-DSA-44', mlDsa],
])('the timestamp of an %s cosignature', (_, key) => {
  test('runs from zero to 2^63 - 1', () => {
    for (const time of [0n, 2n ** 63n - 1n]) {
      expect(open(signedNote(head, key.line(head, time)), key).signatures[0].timestamp).toBe(time);
    }
    expect(opening(signedNote(head, key.line(head, 2n ** 63n)), key)).toMatch(BAD);
  });

  test('is not read as little-endian', () => {
    const signature = key.signature(head, TIME);
    signature.subarray(0, 8).reverse();
    expect(verifier(key).verifyCheckpoint(head, signature)).toBeUndefined();
  });
});

test('an ML-DSA line binds its name, and fails on an origin that it cannot hold', () => {
  const renamed = new Verifier(makeVkey('other', 6, mlDsa.publicKey));
  expect(renamed.verifyCheckpoint(head, mlDsa.signature(head))).toBeUndefined();
  expect(opening(signedNote(treeHead({ origin: 'a'.repeat(256) }), mlDsa.line(head)), mlDsa)).toMatch(BAD);
});

describe('matching lines to keys', () => {
  const good = ed.line(head);
  const forged = signatureLine(origin, ed.keyId, Buffer.alloc(64));
  const strangers = [
    cosignatureKey('witness.example').line(head),
    signatureLine(
      origin,
      ed.keyId.map((byte) => byte ^ 1),
      [1, 2, 3],
    ),
    signatureLine('other', ed.keyId, Buffer.alloc(64)),
  ];

  test('goes by name and ID together, in any order, and drops the rest', () => {
    for (let at = 0; at <= strangers.length; at++) {
      expect(encodeNote(open(signedNote(head, ...strangers.toSpliced(at, 0, good)), ed))).toBe(
        signedNote(head, good),
      );
    }
    expect(opening(signedNote(head, ...strangers), ed)).toMatch(UNSIGNED);
  });

  test('every line of a known key must verify', () => {
    for (const lines of [
      [good, forged],
      [forged, good],
      [ct.line(head), forged],
    ]) {
      expect(opening(signedNote(head, ...lines), ed, ct)).toMatch(BAD);
    }
  });

  test('a key counts once, and any one key suffices', () => {
    const note = signedNote(head, good, good, cosigner.line(head, 1n), cosigner.line(head, 2n));
    expect(open(note, ed, ed, cosigner, ct).signatures.map(({ key }) => key.type)).toEqual([1, 4]);
  });

  test('two keys may share a name and an ID', () => {
    const twin = new Verifier({ ...parseVkey(ed25519Key(origin).vkey), keyId: ed.keyId.readUInt32BE() });
    const keys = [twin, verifier(ed)];
    expect(openCheckpoint(parseSignedCheckpoint(signedNote(head, good)), keys).signatures[0].key).toBe(
      keys[1],
    );
  });
});

test.each([
  ['ECDSA on secp256k1', ecdsaKey(origin, curve('secp256k1')), /P-256/],
  ['RSA as type 0x02', ecdsaKey(origin, rsa(2048)), /an RSA key/],
  ['RSA of 1,024 bits', rfc6962Key(origin, rsa(1024)), /2,048 bits/],
  ['Ed25519 as type 0x05', rfc6962Key(origin, generateKeyPairSync('ed25519')), /P-256/],
])('%s is no key to trust', (_, key, cause) => {
  expect(refusal(() => verifier(key))).toMatch(cause);
});

test('an ECDSA key must be an SPKI', () => {
  expect(refusal(() => new Verifier(makeVkey(origin, 2, Buffer.alloc(65, 4))))).toMatch(
    /SubjectPublicKeyInfo/,
  );
});
