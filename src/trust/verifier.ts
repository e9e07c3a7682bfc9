// This file verifies one signature by a key of any of the five vkey types: Ed25519, ECDSA, Ed25519
// cosignature, RFC 6962 and ML-DSA-44 cosignature.

import { Buffer } from 'buffer';
import { verifierFor } from '#platform';
import type { SpkiKey, Verify } from '../../signers/platform/types.ts';
import { malformed } from '../errors.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import {
  cosignatureMessage,
  fitsSubtreeMessage,
  parseTimestamped,
  subtreeMessage,
  type Timestamped,
} from '../formats/cosignature.ts';
import { parseDigitallySigned, treeHeadMessage } from '../formats/rfc6962.ts';
import { parseSpki } from '../formats/spki.ts';
import { KeyType, RSA_REFUSAL, type Vkey } from '../formats/vkey.ts';

const CURVES = ['prime256v1', 'secp384r1', 'secp521r1'];

/** A public key, ready to check signatures. */
export class Verifier implements Vkey {
  readonly name: string;
  readonly keyId: number;
  readonly type: KeyType;
  readonly publicKey: Uint8Array;
  readonly #spki: SpkiKey | undefined;
  #verify: Verify | undefined;

  constructor(vkey: Vkey) {
    this.name = vkey.name;
    this.keyId = vkey.keyId;
    this.type = vkey.type;
    // The key is copied, because a parsed key is a view that would keep a whole slab of Node's buffer pool
    // alive.
    this.publicKey = Uint8Array.from(vkey.publicKey);
    this.#spki = vkey.type === KeyType.ecdsa || vkey.type === KeyType.rfc6962 ? loadSpki(vkey) : undefined;
  }

  /** Whether this type's signatures cover a checkpoint's extension lines. */
  get coversExtensions(): boolean {
    return this.type !== KeyType.rfc6962 && this.type !== KeyType.mlDsaCosignature;
  }

  /**
   * Returns the signature's time in seconds, or zero if it has no time. It returns undefined if the signature
   * is not valid.
   */
  verifyCheckpoint(checkpoint: SignedCheckpoint, bytes: Uint8Array): bigint | undefined {
    const claim = this.#claim(checkpoint, bytes);
    return claim && this.verifyMessage(claim.message, claim.signature) ? claim.timestamp : undefined;
  }

  /** Does the same as `verifyCheckpoint`, in the thread pool if the algorithm allows that. */
  async verifyOffThread(checkpoint: SignedCheckpoint, bytes: Uint8Array): Promise<bigint | undefined> {
    const verifies = this.#prepared();
    const claim = this.#claim(checkpoint, bytes);
    return claim && (await (verifies.offThread ?? verifies)(claim.message, claim.signature))
      ? claim.timestamp
      : undefined;
  }

  /** Verifies a raw signature on exactly these bytes, with no timestamp or framing. */
  verifyMessage(message: Uint8Array, signature: Uint8Array): boolean {
    return this.#prepared()(message, signature);
  }

  /** Raw keys are prepared on first use, because most logs in a long list never send a request. */
  #prepared(): Verify {
    return (this.#verify ??=
      this.#spki?.verify ??
      verifierFor(this.type === KeyType.mlDsaCosignature ? 'ml-dsa-44' : 'ed25519', this.publicKey));
  }

  /**
   * Rebuilds the message that a signature line of this type claims to sign. It returns undefined if the line
   * cannot be valid.
   */
  #claim(
    checkpoint: SignedCheckpoint,
    bytes: Uint8Array,
  ): (Timestamped & { message: Uint8Array }) | undefined {
    const { origin, size, root, text } = checkpoint;
    if (this.type === KeyType.ed25519 || this.type === KeyType.ecdsa)
      return { message: Buffer.from(text), signature: bytes, timestamp: 0n };
    const stamped = parseTimestamped(bytes);
    if (!stamped) return undefined;
    const { timestamp, signature } = stamped;
    switch (this.type) {
      case KeyType.ed25519Cosignature:
        return { message: cosignatureMessage(timestamp, text), signature, timestamp };
      case KeyType.mlDsaCosignature: {
        if (!fitsSubtreeMessage(this.name) || !fitsSubtreeMessage(origin)) return undefined;
        const message = subtreeMessage(this.name, timestamp, origin, { start: 0n, end: size, hash: root });
        return { message, signature, timestamp };
      }
      case KeyType.rfc6962: {
        // The message leaves out the origin, so the key's name stands in for it.
        const signed = parseDigitallySigned(signature);
        if (!signed || signed.algorithm !== this.#spki?.type || origin !== this.name) return undefined;
        return {
          message: treeHeadMessage(timestamp, checkpoint),
          signature: signed.signature,
          timestamp: timestamp / 1000n,
        };
      }
    }
  }
}

function loadSpki({ type, publicKey }: Vkey): SpkiKey {
  const key = parseSpki(publicKey);
  if (!key) throw malformed(`a key of type 0x0${type} must be a DER SubjectPublicKeyInfo`);
  const { namedCurve = '', modulusLength = 0 } = key.details;
  if (CURVES.includes(namedCurve)) return key;
  if (type === KeyType.rfc6962 && key.type === 'rsa' && modulusLength >= 2048) return key;
  if (type === KeyType.ecdsa && key.type?.startsWith('rsa')) throw malformed(RSA_REFUSAL);
  const rsa = type === KeyType.rfc6962 ? ', or RSA of 2,048 bits or more' : '';
  throw malformed(`a key of type 0x0${type} must be on P-256, P-384 or P-521${rsa}`);
}
