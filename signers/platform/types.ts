// This file defines the types that node.ts and browser.ts share.

export interface Verify {
  (message: Uint8Array, signature: Uint8Array): boolean;
  /** Does the same check in Node's thread pool. It exists only if Node has the algorithm. */
  readonly offThread?: (message: Uint8Array, signature: Uint8Array) => Promise<boolean>;
}

/** A key that came as a SubjectPublicKeyInfo, described in the terms of node:crypto. */
export interface SpkiKey {
  readonly type: string | undefined;
  readonly details: { readonly namedCurve?: string | undefined; readonly modulusLength?: number | undefined };
  /** Checks an ECDSA or RSA signature on the message's SHA-256. */
  readonly verify: Verify;
}

/** Reads DER bytes or PEM text. It returns undefined if they hold no key. */
export type ReadSpki = (encoded: Uint8Array | string) => SpkiKey | undefined;
