// One private key in every form of file that is read.

import { createHash } from 'node:crypto';
import { getPublicKeyAsync } from '@noble/ed25519';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { encodeKeyFile } from '#dist/signers/key-file.js';
import { publicKeyBlob, sshString, sshUint32 } from '#dist/signers/openssh.js';

export const seed = createHash('sha256').update('key file').digest();
export const edPublic = await getPublicKeyAsync(seed);
export const mlDsa = ml_dsa44.keygen(seed);

export const join = (...parts) =>
  Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'hex') : part)));
const pem = (label, bytes) =>
  `-----BEGIN ${label}-----\n${bytes.toString('base64')}\n-----END ${label}-----\n`;

export function der(tag, ...parts) {
  const content = join(...parts);
  const { length } = content;
  return join(Buffer.of(tag, ...(length < 128 ? [length] : [0x82, length >> 8, length & 255])), content);
}

export const ED25519 = '06032b6570';
export const ML_DSA_44 = '0609608648016503040311';
export const pkcs8 = (oid, key, ...v2) =>
  pem('PRIVATE KEY', der(0x30, v2.length ? '020101' : '020100', der(0x30, oid), der(4, key), ...v2));
export const version2 = (own) => pkcs8(ED25519, der(4, own), der(0xa0), der(0x81, '00', edPublic));
export const both = (own) => pkcs8(ML_DSA_44, der(0x30, der(4, own), der(4, mlDsa.secretKey)));

export function noteKey(type, publicKey, own = seed) {
  const name = 'example.com/café';
  const hash = createHash('sha256').update(`${name}\n`).update(join(type, publicKey)).digest('hex');
  return `PRIVATE+KEY+${name}+${hash.slice(0, 8)}+${join(type, own).toString('base64')}\n`;
}

export function openSsh(own) {
  const blob = publicKeyBlob(edPublic);
  const secret = join(Buffer.alloc(8), blob, sshString(join(own, edPublic)), sshString('hello'));
  const header = join(Buffer.from('openssh-key-v1\0'), ...['none', 'none', ''].map(sshString), sshUint32(1));
  return pem('OPENSSH PRIVATE KEY', join(header, sshString(blob), sshString(secret)));
}

/** Each is a name, an algorithm and the file's text. */
export const KEY_FILES = [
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
];
