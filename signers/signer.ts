// This file defines the interface that every signer implements, and the error that signers throw.

import { Buffer } from 'buffer';

/** A signature algorithm for the cosigner's own keys. */
export type Algorithm = 'ed25519' | 'ml-dsa-44';

/** A private key, wherever it lives. Implement this to bring your own, such as a cloud KMS. */
export interface Signer {
  readonly algorithm: Algorithm;
  /** The raw public key: 32 bytes for Ed25519, 1,312 for ML-DSA-44. */
  readonly publicKey: Uint8Array;
  /** Signs the message itself: no prehash, and an empty context. Calls may overlap. */
  sign(message: Uint8Array): Promise<Uint8Array>;
  /** Releases the key. Later calls to `sign` reject. */
  close(): Promise<void>;
}

/**
 * A signer's failure. The kind `config` needs the operator to fix something, and `unavailable` may clear by
 * itself. The message never holds a PIN, a private key or a signature.
 */
export class SignerError extends Error {
  override readonly name = 'SignerError';
  readonly kind: 'config' | 'unavailable';

  constructor(kind: SignerError['kind'], message: string) {
    super(message);
    this.kind = kind;
  }
}

/** The signer missed its deadline, and another call to it may take as long to fail. */
export class SignerTimeout extends SignerError {}

/**
 * This message is signed to test a key. It has no newline, so it cannot be mistaken for a note or a
 * cosignature message.
 */
export const PROBE = Buffer.from('tlog-cosigner key check');
