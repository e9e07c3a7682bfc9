// This file converts a public key between the forms that tools use: a vkey (c2sp.org/signed-note), hex, an
// `ssh-ed25519 BASE64` line (RFC 8709), and a SubjectPublicKeyInfo in PEM (RFC 7468).

import { fromSpki, PUBLIC_KEY_BYTES, toSpki } from '../../signers/public-keys.ts';
import { publicKeyBlob } from '../../signers/openssh.ts';
import { malformed, misconfigured } from '../errors.ts';
import { base64, hex, parseBase64, parseHex, sameBytes } from './encoding.ts';
import { parseSpki } from './spki.ts';
import { tooLarge } from './text.ts';
import { encodeVkey, isHexKey, keyLabel, KeyType, parseVkey, refusePrivateKey, type Vkey } from './vkey.ts';
import { refuseWeakKey } from './weak-key.ts';

export const KEY_FORMATS = ['vkey', 'hex', 'openssh', 'pem'] as const;
export type KeyFormat = (typeof KEY_FORMATS)[number];

export function isEd25519({ type }: Vkey): boolean {
  return type === KeyType.ed25519 || type === KeyType.ed25519Cosignature;
}

/** `spki` stands for ECDSA and RSA, whose bytes are a SubjectPublicKeyInfo. Only a vkey has a name and a type. */
export interface PublicKey {
  readonly algorithm: 'ed25519' | 'ml-dsa-44' | 'spki';
  readonly publicKey: Uint8Array;
  readonly vkey?: Vkey;
  /** The name in the `sigsum-policy="NAME"` that may precede an OpenSSH key. */
  readonly policyName?: string;
}

const MAX_KEY_BYTES = 16 * 1024;

export function publicKeyOf(vkey: Vkey): PublicKey {
  const algorithm = isEd25519(vkey)
    ? 'ed25519'
    : vkey.type === KeyType.mlDsaCosignature
      ? 'ml-dsa-44'
      : 'spki';
  return { algorithm, publicKey: vkey.publicKey, vkey };
}

/** Takes every form that `encodePublicKey` gives, and the bare base64 in which CT logs publish their keys. */
export function parsePublicKey(input: string): PublicKey {
  if (input.length > MAX_KEY_BYTES) throw tooLarge('the key', MAX_KEY_BYTES);
  refusePrivateKey(input);
  const key = parseAnyForm(input.trim());
  if (key.algorithm === 'ed25519') refuseWeakKey(key.publicKey);
  return key;
}

function parseAnyForm(text: string): PublicKey {
  const [, policyName, openssh] =
    /^(?:sigsum-policy="([^"\s]+)"[ \t]+)?ssh-ed25519[ \t]+(\S+)(?:[ \t].*)?$/.exec(text) ?? [];
  if (openssh !== undefined) {
    const blob = parseBase64(openssh, 'the OpenSSH key');
    const publicKey = blob.subarray(-32);
    if (blob.length !== 51 || !sameBytes(blob, publicKeyBlob(publicKey)))
      throw malformed('the OpenSSH key is damaged');
    return { algorithm: 'ed25519', publicKey, ...(policyName !== undefined && { policyName }) };
  }
  const pem = /^-----BEGIN PUBLIC KEY-----\s([^-]*)-----END PUBLIC KEY-----$/.exec(text)?.[1];
  if (pem !== undefined) return fromDer(parseBase64(pem.replace(/\s/g, ''), 'the PEM key'));
  if (isHexKey(text)) return fromRaw(parseHex(text, Math.max(32, text.length >> 1), 'a key in hex'));
  if (/^M[A-Za-z0-9+/]+={0,2}$/.test(text) && !/^[^+]*\+[0-9a-f]{8}\+/.test(text))
    return fromDer(parseBase64(text, 'the key'));
  if (!/\s/.test(text) && text.slice(1, -1).includes('+')) return publicKeyOf(parseVkey(text));
  throw malformed('a public key must be a vkey, hex, an "ssh-ed25519" line or PEM');
}

const RAW = ['ed25519', 'ml-dsa-44'] as const;

function fromRaw(publicKey: Uint8Array): PublicKey {
  const algorithm = RAW.find((name) => PUBLIC_KEY_BYTES[name] === publicKey.length);
  return algorithm ? { algorithm, publicKey } : fromDer(publicKey);
}

function fromDer(der: Uint8Array): PublicKey {
  for (const algorithm of RAW) {
    const publicKey = fromSpki(algorithm, der);
    if (publicKey) return { algorithm, publicKey };
  }
  const key = parseSpki(der);
  if (!key) throw malformed('the key is neither a raw Ed25519 or ML-DSA-44 key nor a SubjectPublicKeyInfo');
  const { type } = key;
  if (type !== 'ec' && type !== 'rsa')
    throw malformed(`the key must be Ed25519, ML-DSA-44, ECDSA or RSA, not ${type ?? 'of an unknown kind'}`);
  return { algorithm: 'spki', publicKey: der };
}

/** Encodes the key, without a final newline. */
export function encodePublicKey({ algorithm, publicKey, vkey }: PublicKey, format: KeyFormat): string {
  switch (format) {
    case 'vkey':
      if (!vkey) throw misconfigured('a vkey needs a name');
      return encodeVkey(vkey);
    case 'hex':
      return hex(publicKey);
    case 'openssh':
      if (algorithm !== 'ed25519') throw misconfigured('only an Ed25519 key has an OpenSSH form');
      return `ssh-ed25519 ${base64(publicKeyBlob(publicKey))}${vkey ? ` ${vkey.name}` : ''}`;
    case 'pem': {
      const der = algorithm === 'spki' ? publicKey : toSpki(algorithm, publicKey);
      return `-----BEGIN PUBLIC KEY-----\n${base64(der).replace(/.{1,64}/g, '$&\n')}-----END PUBLIC KEY-----`;
    }
  }
}

/** The keys as lines of a c2sp.org/tlog-policy file. During a rotation, two keys of one type are told apart by ID. */
export function policyLines(keys: readonly Vkey[], { isLog = false, publicUrl }: PolicyOptions): string[] {
  const url = publicUrl === undefined ? '' : ` ${new URL(publicUrl).href.replace(/\/$/, '')}`;
  return keys.map((key) => {
    if (isLog || key.type === KeyType.ed25519) return `log ${encodeVkey(key)}`;
    const algorithm = key.type === KeyType.mlDsaCosignature ? '-ml-dsa' : '';
    const id = keys.some((other) => other !== key && other.type === key.type)
      ? `-${keyLabel(key).slice(-8)}`
      : '';
    return `witness ${key.name}${algorithm}${id} ${encodeVkey(key)}${url}`;
  });
}

interface PolicyOptions {
  readonly isLog?: boolean;
  readonly publicUrl: string | undefined;
}
