// This file reads private keys in three formats, and writes the first:
// - PKCS#8 PEM (RFC 5958, with RFC 8410 for Ed25519 and RFC 9881 for ML-DSA);
// - a signed-note key, `PRIVATE+KEY+name+hash+key`;
// - an unencrypted OpenSSH key.
// No error quotes the file, because its content is secret.

import { createHash, createPublicKey } from 'node:crypto';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { isNative, privateKeyObject, PUBLIC_KEY_BYTES, SEED_BYTES, toPkcs8 } from './algorithms.ts';
import { publicKeyBlob, SSH_ED25519, SshReader } from './openssh.ts';
import { normalizeSaved } from './saved-text.ts';
import { type Algorithm, SignerError } from './signer.ts';

export interface PrivateKey {
  readonly algorithm: Algorithm;
  readonly seed: Uint8Array;
}

export const MAX_KEY_FILE_BYTES = 65_536;

/** Maps the content of a PKCS#8 AlgorithmIdentifier, in hex, to its algorithm. */
const PKCS8_ALGORITHMS: Partial<Record<string, Algorithm>> = {
  '06032b6570': 'ed25519',
  '0609608648016503040311': 'ml-dsa-44',
};
const NOTE_ALGORITHMS: Partial<Record<number, Algorithm>> = { 1: 'ed25519', 4: 'ed25519', 6: 'ml-dsa-44' };
const TAG = { integer: 0x02, octets: 0x04, sequence: 0x30, seed: 0x80, publicKey: 0x81, attributes: 0xa0 };
const OPENSSH_MAGIC = Buffer.from('openssh-key-v1\0');

const refusal = (message: string): SignerError => new SignerError('config', message);
const damaged = (cause: string): SignerError => refusal(`it is damaged (${cause}); restore it from a backup`);
const otherAlgorithm = (): SignerError =>
  refusal('its key is neither plain Ed25519 nor ML-DSA-44; use a key of one of those');

export function encodeKeyFile({ algorithm, seed }: PrivateKey): string {
  const base64 = toPkcs8(algorithm, seed).toString('base64');
  return `-----BEGIN PRIVATE KEY-----\n${base64.replace(/.{1,64}/g, '$&\n')}-----END PRIVATE KEY-----\n`;
}

export function publicKeyOf({ algorithm, seed }: PrivateKey): Uint8Array {
  if (!isNative(algorithm)) return ml_dsa44.keygen(seed).publicKey;
  const spki = createPublicKey(privateKeyObject(algorithm, seed)).export({ format: 'der', type: 'spki' });
  return spki.subarray(-PUBLIC_KEY_BYTES[algorithm]);
}

/** Parses a key file. A SignerError gives the cause and the fix, worded to follow the file's name. */
export function parseKeyFile(bytes: Uint8Array): PrivateKey {
  if (bytes.length > MAX_KEY_FILE_BYTES) {
    throw refusal(`it is over ${MAX_KEY_FILE_BYTES} bytes, too large for a key; check the path`);
  }
  const lines = normalizeSaved(bytes)
    .toString('latin1')
    .split('\n')
    .map((line) => line.trim());
  const [first, second] = lines.filter((line) =>
    /^(PRIVATE\+KEY\+|-----BEGIN .*PRIVATE KEY-----$)/.test(line),
  );
  if (first === undefined) throw noPrivateKey(lines);
  if (second !== undefined) throw refusal('it holds several private keys; put each in a file of its own');
  switch (first) {
    case '-----BEGIN PRIVATE KEY-----':
      return parsePkcs8(pemBody(lines, first));
    case '-----BEGIN OPENSSH PRIVATE KEY-----':
      return parseOpenSsh(pemBody(lines, first));
    case '-----BEGIN ENCRYPTED PRIVATE KEY-----':
      throw refusal('it is encrypted; write a plain copy with `openssl pkey -in FILE -out COPY`');
    default:
      if (first.startsWith('-')) throw otherAlgorithm();
      return parseNoteKey(first);
  }
}

function noPrivateKey(lines: string[]): SignerError {
  const isPublic = /^(-----BEGIN (.*PUBLIC KEY|CERTIFICATE)-----|ssh-\S+ |[^+\s]+\+[0-9a-f]{8}\+)/;
  return refusal(
    lines.some((line) => isPublic.test(line))
      ? 'it holds a public key; name the file of the private key instead'
      : 'it holds no private key in a known form; use PKCS#8 PEM, an OpenSSH key or a PRIVATE+KEY+ line',
  );
}

function pemBody(lines: string[], begin: string): Buffer {
  const start = lines.indexOf(begin) + 1;
  const end = lines.indexOf(begin.replace('BEGIN', 'END'), start);
  if (end < 0) throw damaged('no END line');
  return fromBase64(lines.slice(start, end).join(''));
}

function fromBase64(text: string): Buffer {
  const bytes = Buffer.from(text, 'base64');
  if (bytes.toString('base64') !== text) throw damaged('bad base64');
  return bytes;
}

function privateKey(algorithm: Algorithm, seed: Buffer): PrivateKey {
  if (seed.length !== SEED_BYTES) throw damaged(`the seed is not ${SEED_BYTES} bytes long`);
  return { algorithm, seed };
}

function parseNoteKey(line: string): PrivateKey {
  const [, name, hash, base64] = /^PRIVATE\+KEY\+([^+]+)\+([0-9a-fA-F]{8})\+(.+)$/.exec(line) ?? [];
  if (!name || !hash || !base64) throw damaged('not of the form PRIVATE+KEY+name+hash+key');
  const typed = fromBase64(base64);
  const algorithm = NOTE_ALGORITHMS[typed.readUInt8()];
  if (!algorithm) throw otherAlgorithm();
  const key = privateKey(algorithm, typed.subarray(1));
  const digest = createHash('sha256')
    .update(`${name}\n`, 'latin1')
    .update(typed.subarray(0, 1))
    .update(publicKeyOf(key))
    .digest('hex');
  if (!digest.startsWith(hash.toLowerCase())) throw damaged('the hash does not match the name and key');
  return key;
}

/** The format is in OpenSSH's PROTOCOL.key. */
function parseOpenSsh(bytes: Buffer): PrivateKey {
  const truncated = (): SignerError => damaged('cut short');
  const file = new SshReader(bytes, truncated);
  if (!file.bytes(OPENSSH_MAGIC.length).equals(OPENSSH_MAGIC)) throw damaged('not openssh-key-v1');
  if (file.text() !== 'none') {
    throw refusal("it is encrypted; remove the passphrase from a copy with `ssh-keygen -p -N '' -f COPY`");
  }
  file.string(); // This skips the key derivation function.
  file.string(); // This skips its options.
  if (file.uint32() !== 1) throw damaged('not exactly one key');
  const blob = file.string();
  const secret = new SshReader(file.string(), truncated);
  secret.bytes(8); // These check numbers only tell whether a passphrase was right.
  if (secret.text() !== SSH_ED25519) throw otherAlgorithm();
  secret.string(); // This skips a second copy of the public key.
  const key = privateKey('ed25519', secret.string().subarray(0, -PUBLIC_KEY_BYTES.ed25519));
  if (!blob.equals(publicKeyBlob(publicKeyOf(key)))) throw damaged('the public key does not match the seed');
  return key;
}

/** Parses a OneAsymmetricKey (RFC 5958) of version 1 or 2. */
function parsePkcs8(der: Buffer): PrivateKey {
  const [body] = derFields(der, [TAG.sequence]);
  const [version, identifier, inner, , publicKey] = derFields(required(body), [
    TAG.integer,
    TAG.sequence,
    TAG.octets,
    TAG.attributes,
    TAG.publicKey,
  ]);
  if (!['00', '01'].includes(required(version).toString('hex'))) throw damaged('unknown PKCS#8 version');
  const algorithm = PKCS8_ALGORITHMS[required(identifier).toString('hex')];
  if (!algorithm) throw otherAlgorithm();
  const key =
    algorithm === 'ed25519'
      ? privateKey(algorithm, required(derFields(required(inner), [TAG.octets])[0]))
      : parseMlDsa(required(inner));
  // A BIT STRING starts with its count of unused bits.
  if (publicKey && !publicKey.equals(Buffer.of(0, ...publicKeyOf(key)))) {
    throw damaged('the public key does not match the seed');
  }
  return key;
}

/** RFC 9881 gives a choice: the seed, the expanded key, or both. */
function parseMlDsa(der: Buffer): PrivateKey {
  if (der[0] === TAG.octets) {
    throw refusal('it holds an expanded ML-DSA key without its seed; export the key again with the seed');
  }
  if (der[0] === TAG.seed) return privateKey('ml-dsa-44', required(derFields(der, [TAG.seed])[0]));
  const [both] = derFields(der, [TAG.sequence]);
  const [seed, expanded] = derFields(required(both), [TAG.octets, TAG.octets]);
  const key = privateKey('ml-dsa-44', required(seed));
  if (!required(expanded).equals(ml_dsa44.keygen(key.seed).secretKey)) {
    throw damaged('the expanded key does not match the seed');
  }
  return key;
}

/**
 * Returns the content of the DER value for each tag, in order, or undefined where one is absent. It throws if
 * bytes are left over.
 */
function derFields(der: Buffer, tags: number[]): (Buffer | undefined)[] {
  let rest = der;
  const fields = tags.map((tag) => {
    const [found, first] = rest;
    if (found !== tag || first === undefined) return undefined;
    const start = first < 0x80 ? 2 : 2 + first - 0x80;
    const end =
      start + (first < 0x80 ? first : rest.subarray(2, start).reduce((n, byte) => n * 256 + byte, 0));
    if (end > rest.length) throw damaged('cut short');
    const content = rest.subarray(start, end);
    rest = rest.subarray(end);
    return content;
  });
  if (rest.length > 0) throw damaged('not PKCS#8');
  return fields;
}

function required(field: Buffer | undefined): Buffer {
  if (!field) throw damaged('not PKCS#8');
  return field;
}
