// Keys and signatures of all five types, made from the specifications without any of our code.

import { createHash, generateKeyPairSync, sign } from 'node:crypto';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)));
const uint = (value, bytes) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
const prefixed = (data, bytes) => join(uint(Buffer.byteLength(data), bytes), data);
const spki = (key) => key.export({ format: 'der', type: 'spki' });

export const sha256 = (...parts) =>
  createHash('sha256')
    .update(join(...parts))
    .digest();

/** A checkpoint's fields, and its `text`. */
export function treeHead({
  origin = 'log.example/a',
  size = 5n,
  root = sha256('root'),
  extensions = [],
} = {}) {
  const text = [origin, size, Buffer.from(root).toString('base64'), ...extensions, ''].join('\n');
  return { origin, size, root, extensions, text };
}

/** `keyId` is four bytes. */
export const signatureLine = (name, keyId, signature) =>
  `— ${name} ${join(keyId, signature).toString('base64')}\n`;

export const signedNote = ({ text }, ...lines) => `${text}\n${lines.join('')}`;

/** `signature(head, seconds)` gives what follows the key ID, and `line(head, seconds)` the whole line. */
function noteKey(name, type, publicKey, signature, idHash = sha256(name, '\n', [type], publicKey)) {
  const keyId = idHash.subarray(0, 4);
  const signAt = (head, seconds = 1_700_000_000n) => signature(head, seconds);
  return {
    name,
    keyId,
    publicKey,
    vkey: `${name}+${keyId.toString('hex')}+${join([type], publicKey).toString('base64')}`,
    signature: signAt,
    line: (head, seconds) => signatureLine(name, keyId, signAt(head, seconds)),
  };
}

/** Type 0x01. */
export function ed25519Key(name, { publicKey, privateKey } = generateKeyPairSync('ed25519')) {
  return noteKey(name, 1, spki(publicKey).subarray(-32), ({ text }) => sign(null, join(text), privateKey));
}

/** Type 0x02. */
export function ecdsaKey(
  name,
  { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' }),
) {
  const signature = ({ text }) => sign('sha256', join(text), privateKey);
  return noteKey(name, 2, spki(publicKey), signature, sha256(spki(publicKey)));
}

/** Type 0x04. */
export function cosignatureKey(name, { publicKey, privateKey } = generateKeyPairSync('ed25519')) {
  return noteKey(name, 4, spki(publicKey).subarray(-32), ({ text }, seconds) =>
    join(uint(seconds, 8), sign(null, join('cosignature/v1\n', `time ${seconds}\n`, text), privateKey)),
  );
}

/** Type 0x05, on an ECDSA or an RSA key pair. */
export function rfc6962Key(
  name,
  { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' }),
) {
  const algorithms = [4, publicKey.asymmetricKeyType === 'rsa' ? 1 : 3];
  const signature = ({ size, root }, seconds) => {
    const time = uint(seconds * 1000n + 999n, 8);
    return join(
      time,
      algorithms,
      prefixed(sign('sha256', join([0, 1], time, uint(size, 8), root), privateKey), 2),
    );
  };
  return noteKey(name, 5, spki(publicKey), signature, sha256(name, '\n', [5], sha256(spki(publicKey))));
}

/** Type 0x06. */
export function mlDsaKey(name, { publicKey, secretKey } = ml_dsa44.keygen()) {
  return noteKey(name, 6, publicKey, (head, seconds) =>
    join(uint(seconds, 8), ml_dsa44.sign(mlDsaMessage(name, seconds, head), secretKey)),
  );
}

/** What a type 0x06 key signs for a subtree. */
export function subtreeMessage(name, seconds, origin, { start, end, hash }) {
  const range = join(uint(start, 8), uint(end, 8));
  return join('subtree/v1\n\0', prefixed(name, 1), uint(seconds, 8), prefixed(origin, 1), range, hash);
}

/** What it signs for a checkpoint. */
export const mlDsaMessage = (name, seconds, { origin, size, root }) =>
  subtreeMessage(name, seconds, origin, { start: 0n, end: size, hash: root });
