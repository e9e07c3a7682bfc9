// This file is `#platform` on Node: hashing and signature checks on node:crypto. A bundler takes browser.ts
// in its place, which must export the same names and give the same answers.

import { createPublicKey, hash, type KeyObject, verify } from 'node:crypto';
import type { ReadSpki } from './types.ts';

export { verifierFor } from '../algorithms.ts';

/**
 * The digest is requested as a string and copied, because having Node allocate a Buffer costs more than the
 * hashing.
 */
export function sha256(bytes: Uint8Array): Uint8Array {
  const text = hash('sha256', bytes, 'binary');
  const digest = new Uint8Array(32);
  for (let index = 0; index < 32; index++) digest[index] = text.charCodeAt(index);
  return digest;
}

export const readSpki: ReadSpki | undefined = (encoded) => {
  let key: KeyObject;
  try {
    key = createPublicKey(
      typeof encoded === 'string' ? encoded : { format: 'der', type: 'spki', key: Buffer.from(encoded) },
    );
  } catch {
    return undefined;
  }
  return {
    type: key.asymmetricKeyType,
    get details() {
      return key.asymmetricKeyDetails ?? {};
    },
    verify: (message, signature) => verify('sha256', message, key, signature),
  };
};
