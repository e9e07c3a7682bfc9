// This file refuses the Ed25519 public keys that anyone can sign for.

import { weaknessOf } from '../../signers/weak-points.ts';
import { malformed } from '../errors.ts';

export { weaknessOf };

export function refuseWeakKey(publicKey: Uint8Array): void {
  const weakness = weaknessOf(publicKey);
  if (weakness !== undefined) throw malformed(`the Ed25519 key ${weakness}`);
}
