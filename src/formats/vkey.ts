// This file parses and encodes verifier keys, or vkeys (c2sp.org/signed-note). A vkey is a public key with a
// name, a 4-byte key ID in hex, and a byte that gives the type of its signatures:
//
//   NAME+ID+base64(type, key)

import { malformed } from '../errors.ts';
import { sha256 } from '../sha256.ts';
import { base64, hex, parseBase64, parseHex, view } from './encoding.ts';
import { checkKeyName } from './note.ts';
import { quote } from './text.ts';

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
  const material = type === KeyType.rfc6962 ? sha256(publicKey) : publicKey;
  const named = Buffer.concat([Buffer.from(`${name}\n`), Uint8Array.of(type), material]);
  const keyId = view(sha256(type === KeyType.ecdsa ? publicKey : named)).readUInt32BE();
  return { name, keyId, type, publicKey };
}

/** Throws if the text is a private key. Call it before any check whose error would quote the text. */
export function refusePrivateKey(text: string): void {
  if (/PRIVATE[ +]KEY[-+]/.test(text)) throw malformed('this is a private key, where a public vkey belongs');
}

export function parseVkey(text: string): Vkey {
  refusePrivateKey(text);
  if (text.length > MAX_VKEY_LENGTH) throw malformed(`a vkey has at most ${MAX_VKEY_LENGTH} characters`);
  const [, name, id, key] = /^([^+]*)\+([^+]*)\+(.*)$/s.exec(text) ?? [];
  if (name === undefined || id === undefined || key === undefined) {
    throw malformed(`a vkey must be NAME+ID+KEY, not ${quote(text)}`);
  }
  const stated = view(parseHex(id, 4, "the vkey's ID")).readUInt32BE();
  const bytes = parseBase64(key, "the vkey's key");
  const type = Object.values(KeyType).find((known) => known === bytes[0]);
  if (type === undefined) throw malformed(`the vkey has the unknown type 0x${hex(bytes.subarray(0, 1))}`);
  const vkey = makeVkey(name, type, bytes.subarray(1));
  if (vkey.keyId !== stated) {
    throw malformed(`the vkey states the ID ${id}, but its name and key give ${keyIdHex(vkey)}`);
  }
  return vkey;
}

export function encodeVkey(vkey: Vkey): string {
  return `${keyLabel(vkey)}+${base64(Buffer.concat([Uint8Array.of(vkey.type), vkey.publicKey]))}`;
}

type KeyName = Pick<Vkey, 'name' | 'keyId'>;

function keyIdHex({ keyId }: KeyName): string {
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
  return isHexKey(text) ? sigsumLogKey(parseHex(text, 32, 'a Sigsum key')) : parseVkey(text);
}
