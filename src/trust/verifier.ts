// Checking one signature of any of the five types.

import { createPublicKey, type KeyObject, verify } from 'node:crypto';
import { type Verify, verifierFor } from '../../signers/algorithms.ts';
import { malformed } from '../errors.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import {
  cosignatureMessage,
  fitsSubtreeMessage,
  parseTimestamped,
  subtreeMessage,
} from '../formats/cosignature.ts';
import { parseDigitallySigned, treeHeadMessage } from '../formats/rfc6962.ts';
import { KeyType, type Vkey } from '../formats/vkey.ts';

const CURVES = ['prime256v1', 'secp384r1', 'secp521r1'];

/** A public key, ready to check signatures. */
export class Verifier implements Vkey {
  readonly name: string;
  readonly keyId: number;
  readonly type: KeyType;
  readonly publicKey: Uint8Array;
  readonly #spki: KeyObject | undefined;
  #verify: Verify | undefined;

  constructor(vkey: Vkey) {
    this.name = vkey.name;
    this.keyId = vkey.keyId;
    this.type = vkey.type;
    this.publicKey = vkey.publicKey;
    this.#spki = vkey.type === KeyType.ecdsa || vkey.type === KeyType.rfc6962 ? loadSpki(vkey) : undefined;
  }

  /** Whether this type's signatures cover a checkpoint's extension lines. */
  get coversExtensions(): boolean {
    return this.type !== KeyType.rfc6962 && this.type !== KeyType.mlDsaCosignature;
  }

  /** The signature's time in seconds, which is zero if it has none, or undefined if it is not valid. */
  verifyCheckpoint(checkpoint: SignedCheckpoint, bytes: Uint8Array): bigint | undefined {
    const { origin, size, root, text } = checkpoint;
    if (this.type === KeyType.ed25519 || this.type === KeyType.ecdsa) {
      return this.verifyMessage(Buffer.from(text), bytes) ? 0n : undefined;
    }
    const stamped = parseTimestamped(bytes);
    if (!stamped) return undefined;
    const { timestamp, signature } = stamped;
    switch (this.type) {
      case KeyType.ed25519Cosignature:
        return this.verifyMessage(cosignatureMessage(timestamp, text), signature) ? timestamp : undefined;
      case KeyType.mlDsaCosignature: {
        if (!fitsSubtreeMessage(this.name) || !fitsSubtreeMessage(origin)) return undefined;
        const message = subtreeMessage(this.name, timestamp, origin, { start: 0n, end: size, hash: root });
        return this.verifyMessage(message, signature) ? timestamp : undefined;
      }
      case KeyType.rfc6962: {
        // The message leaves out the origin, so the key's name stands in for it.
        const signed = parseDigitallySigned(signature);
        if (!signed || signed.algorithm !== this.#spki?.asymmetricKeyType || origin !== this.name)
          return undefined;
        const valid = this.verifyMessage(treeHeadMessage(timestamp, checkpoint), signed.signature);
        return valid ? timestamp / 1000n : undefined;
      }
    }
  }

  /** The bare algorithm. Raw keys are prepared on first use: most of a long list of logs never call. */
  verifyMessage(message: Uint8Array, signature: Uint8Array): boolean {
    if (this.#spki) return verify('sha256', message, this.#spki, signature);
    this.#verify ??= verifierFor(
      this.type === KeyType.mlDsaCosignature ? 'ml-dsa-44' : 'ed25519',
      this.publicKey,
    );
    return this.#verify(message, signature);
  }
}

function loadSpki({ type, publicKey }: Vkey): KeyObject {
  let key: KeyObject;
  try {
    key = createPublicKey({ format: 'der', type: 'spki', key: Buffer.from(publicKey) });
  } catch {
    throw malformed(`a key of type 0x0${type} must be a DER SubjectPublicKeyInfo`);
  }
  const { namedCurve = '', modulusLength = 0 } = key.asymmetricKeyDetails ?? {};
  if (CURVES.includes(namedCurve)) return key;
  if (type === KeyType.rfc6962 && key.asymmetricKeyType === 'rsa' && modulusLength >= 2048) return key;
  const rsa = type === KeyType.rfc6962 ? ', or RSA of 2,048 bits or more' : '';
  throw malformed(`a key of type 0x0${type} must be on P-256, P-384 or P-521${rsa}`);
}
