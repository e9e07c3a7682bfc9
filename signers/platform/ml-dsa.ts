// This file checks ML-DSA-44 signatures with noble, for a browser and for a Node that lacks the algorithm.

import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { SIGNATURE_BYTES } from '../public-keys.ts';
import type { Verify } from './types.ts';

export function mlDsaVerifier(publicKey: Uint8Array): Verify {
  return (message, signature) =>
    signature.length === SIGNATURE_BYTES['ml-dsa-44'] && ml_dsa44.verify(signature, message, publicKey);
}
