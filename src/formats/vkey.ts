// This file parses and encodes verifier keys, or vkeys (c2sp.org/signed-note). A vkey is a public key with a
// name, a 4-byte key ID in hex, and a byte that gives the type of its signatures:
//
//   NAME+ID+base64(type, key)

import { Buffer } from 'buffer';
import { readSpki } from '#platform';
import { malformed } from '../errors.ts';
import { sha256 } from '../sha256.ts';
import { base64, hex, parseBase64, parseHex, view } from './encoding.ts';
import { checkKeyName } from './note.ts';
import { quote } from './text.ts';
import { refuseWeakKey, weaknessOf } from './weak-key.ts';

export const KeyType = {
  ed25519: 0x01,
  ecdsa: 0x02,
  ed25519Cosignature: 0x04,
  rfc6962: 0x05,
  mlDsaCosignature: 0x06,
} as const;
export type KeyType = (typeof KeyType)[keyof typeof KeyType];

export interface Vkey {
  readonly name: string;
  readonly keyId: number;
  readonly type: KeyType;
  /** The raw key, or for ECDSA and RFC 6962 keys a SubjectPublicKeyInfo. */
  readonly publicKey: Uint8Array;
}

const KEY_BYTES: Partial<Record<KeyType, number>> = { 0x01: 32, 0x04: 32, 0x06: 1312 };
const MAX_VKEY_LENGTH = 4096;

export function makeVkey(name: string, type: KeyType, publicKey: Uint8Array): Vkey {
  checkKeyName(name);
  const length = KEY_BYTES[type];
  if (length !== undefined && publicKey.length !== length) {
    throw malformed(`a key of type 0x0${type} has ${length} bytes, not ${publicKey.length}`);
  }
  if (type === KeyType.ed25519 || type === KeyType.ed25519Cosignature) refuseWeakKey(publicKey);
  const material = type === KeyType.rfc6962 ? sha256(publicKey) : publicKey;
  const named = Buffer.concat([Buffer.from(`${name}\n`), Uint8Array.of(type), material]);
  const keyId = view(sha256(type === KeyType.ecdsa ? publicKey : named)).readUInt32BE();
  return { name, keyId, type, publicKey };
}

/** Throws if the text is a private key. Call it before any check whose error would quote the text. */
export function refusePrivateKey(text: string): void {
  if (/PRIVATE[ +]KEY[-+]/.test(text)) throw malformed('this is a private key, where a public vkey belongs');
}

export const RSA_REFUSAL =
  'this is an RSA key, which we take only for RFC 6962 tree heads (type 0x05). Any other log, such as Rekor, needs the vkey of an Ed25519, ECDSA or ML-DSA-44 key';

/** Throws if the text is a public key in PEM, or a SubjectPublicKeyInfo in base64 or hex, and says what it is. */
function refuseBareKey(text: string): void {
  const isPem = text.trimStart().startsWith('-----BEGIN ');
  if (!isPem && !/^(?:30[0-9a-fA-F]{80,}|M[A-Za-z0-9+/]{58,}={0,2})$/.test(text)) return;
  const key = readSpki?.(isPem ? text : Buffer.from(text, isHexKey(text) ? 'hex' : 'base64'));
  if (!key) return;
  if (key.type?.startsWith('rsa')) throw malformed(RSA_REFUSAL);
  throw malformed(
    'this is a public key without a name, where a vkey belongs. "cosigner convert --to vkey" makes one',
  );
}

export function parseVkey(text: string): Vkey {
  refusePrivateKey(text);
  if (text.length > MAX_VKEY_LENGTH) throw malformed(`a vkey has at most ${MAX_VKEY_LENGTH} characters`);
  if (!/^[^+]*\+[0-9a-f]{8}\+/.test(text)) refuseBareKey(text);
  const [, name, id, key] = /^([^+]*)\+([^+]*)\+(.*)$/s.exec(text) ?? [];
  if (name === undefined || id === undefined || key === undefined) {
    throw malformed(`a vkey must be NAME+ID+KEY, not ${quote(text)}`);
  }
  const stated = view(parseHex(id, 4, "the vkey's ID")).readUInt32BE();
  const bytes = parseBase64(key, "the vkey's key");
  const type = Object.values(KeyType).find((known) => known === bytes[0]);
  if (type === undefined) {
    // Rekor marks an RSA key with the type 0xff and this identifier.
    if (view(bytes).includes('PKIX-RSA-')) throw malformed(RSA_REFUSAL);
    throw malformed(
      `the vkey has the unknown type 0x${hex(bytes.subarray(0, 1))}. We take 0x01, 0x02, 0x04, 0x05 and 0x06`,
    );
  }
  const vkey = makeVkey(name, type, bytes.subarray(1));
  if (vkey.keyId !== stated) {
    throw malformed(`the vkey states the ID ${id}, but its name and key give ${keyIdHex(vkey)}`);
  }
  return vkey;
}

/** Whether a stored vkey is a weak Ed25519 key, as release 1.0.0 accepted. This is much quicker than parsing it. */
export function isWeakVkey(text: string): boolean {
  const bytes = Buffer.from(text.slice(text.indexOf('+') + '+00000000+'.length), 'base64');
  return bytes.length === 33 && weaknessOf(bytes.subarray(1)) !== undefined;
}

export function encodeVkey(vkey: Vkey): string {
  return `${keyLabel(vkey)}+${base64(Buffer.concat([Uint8Array.of(vkey.type), vkey.publicKey]))}`;
}

type KeyName = Pick<Vkey, 'name' | 'keyId'>;

export function keyIdHex({ keyId }: KeyName): string {
  return keyId.toString(16).padStart(8, '0');
}

/** The start of a vkey, which is all that a signature line says of its key. */
export function keyLabel(key: KeyName): string {
  return `${key.name}+${keyIdHex(key)}`;
}

export function sameKeyName(a: KeyName, b: KeyName): boolean {
  return a.keyId === b.keyId && a.name === b.name;
}

/** Names a public key, whatever name and type it appears under. */
export function fingerprint(publicKey: Uint8Array): string {
  return hex(sha256(publicKey));
}

export function isHexKey(text: string): boolean {
  return /^[0-9a-fA-F]+$/.test(text);
}

/** A Sigsum log's key. Its hash makes its name, which is also the log's origin. */
export function sigsumLogKey(publicKey: Uint8Array): Vkey {
  return makeVkey(sigsumOrigin(fingerprint(publicKey)), KeyType.ed25519, publicKey);
}

export function sigsumOrigin(keyHash: string): string {
  return `sigsum.org/v1/tree/${keyHash}`;
}

/** A log's key: a vkey, or a Sigsum log's key in hex. */
export function parseLogKey(text: string): Vkey {
  if (!isHexKey(text)) return parseVkey(text);
  if (text.length <= MAX_VKEY_LENGTH) refuseBareKey(text);
  return sigsumLogKey(parseHex(text, 32, 'a Sigsum key'));
}
