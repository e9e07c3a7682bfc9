// One public key in the forms that other tools want.

import { toSpki } from '../../signers/algorithms.ts';
import { publicKeyBlob } from '../../signers/openssh.ts';
import { misconfigured } from '../errors.ts';
import { base64, hex } from './encoding.ts';
import { encodeVkey, KeyType, type Vkey } from './vkey.ts';

export const KEY_FORMATS = ['vkey', 'hex', 'openssh', 'pem'] as const;
export type KeyFormat = (typeof KEY_FORMATS)[number];

export function isEd25519({ type }: Vkey): boolean {
  return type === KeyType.ed25519 || type === KeyType.ed25519Cosignature;
}

/** Without a final newline. */
export function encodePublicKey(key: Vkey, format: KeyFormat): string {
  switch (format) {
    case 'vkey':
      return encodeVkey(key);
    case 'hex':
      return hex(key.publicKey);
    case 'openssh':
      if (!isEd25519(key)) throw misconfigured('only an Ed25519 key has an OpenSSH form');
      return `ssh-ed25519 ${base64(publicKeyBlob(key.publicKey))} ${key.name}`;
    case 'pem':
      return `-----BEGIN PUBLIC KEY-----\n${base64(spki(key)).replace(/.{1,64}/g, '$&\n')}-----END PUBLIC KEY-----`;
  }
}

function spki(key: Vkey): Uint8Array {
  if (isEd25519(key)) return toSpki('ed25519', key.publicKey);
  return key.type === KeyType.mlDsaCosignature ? toSpki('ml-dsa-44', key.publicKey) : key.publicKey;
}

/** The key as a line of a c2sp.org/tlog-policy file. */
export function policyLine(key: Vkey, role: 'log' | 'witness'): string {
  if (role === 'log') return `log ${encodeVkey(key)}`;
  const suffix = key.type === KeyType.mlDsaCosignature ? '-ml-dsa' : '';
  return `witness ${key.name}${suffix} ${encodeVkey(key)}`;
}
