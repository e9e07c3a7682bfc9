// This file reads an ECDSA or RSA key from its SubjectPublicKeyInfo, which Node can do and a browser cannot.

import { readSpki } from '#platform';
import type { SpkiKey } from '../../signers/platform/types.ts';
import { CosignerError } from '../errors.ts';

const DER_SEQUENCE = 0x30;

/** Returns undefined if the bytes hold no key. In a browser, it throws if they may hold one. */
export function parseSpki(der: Uint8Array): SpkiKey | undefined {
  if (!readSpki && der[0] === DER_SEQUENCE) {
    throw new CosignerError(
      'unsupported',
      'a browser can check only Ed25519 and ML-DSA-44 keys. ECDSA and RSA keys (types 0x02 and 0x05) need Node',
    );
  }
  return readSpki?.(der);
}
