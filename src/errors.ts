// This file defines `CosignerError`, the one error type for every refusal, with its codes and helpers.

import { SignerError } from '../signers/signer.ts';
import type { Quorum } from './quorum-report.ts';

/** Why something was refused. */
export type ErrorCode =
  /** The input is over a size limit. */
  | 'too-large'
  /** The input is not in its format. */
  | 'malformed'
  /** The origin is not known, or is disabled. */
  | 'unknown-log'
  /** A needed signature is missing, or one from a trusted key does not verify. */
  | 'bad-signature'
  /** Too few witnesses have signed. `quorum` says who is missing. */
  | 'no-quorum'
  /** The embedding program's own check said no. */
  | 'refused'
  /** This cosigner has no key that can do what was asked, or a browser cannot check this type of key. */
  | 'unsupported'
  /** The old size is not the stored one, which `size` gives. */
  | 'conflict'
  /** A proof does not verify, or two trees contradict each other. */
  | 'inconsistent'
  /** The log is over its budget, or the signer has too much to do. */
  | 'busy'
  /** A signer, the store, the clock or a peer is not working. */
  | 'unavailable'
  /** The state cannot be trusted, and nothing is signed until the operator acts. */
  | 'held'
  /** The usage, the configuration or the policy is wrong. */
  | 'config';

interface Details {
  size?: bigint;
  retryAfter?: number;
  quorum?: Quorum;
  cause?: unknown;
}

/**
 * The error for every refusal. The message is one line that is safe to show to any client. What only the
 * operator should see, such as a path or a token's reply, is in `cause`.
 */
export class CosignerError extends Error {
  override readonly name = 'CosignerError';
  readonly code: ErrorCode;
  /** For `conflict`: the size of the stored tree. */
  readonly size: bigint | undefined;
  /** For `busy`: the seconds to wait before asking again. */
  readonly retryAfter: number | undefined;
  /** For `no-quorum`: who has signed, and who has not. */
  readonly quorum: Quorum | undefined;
  /** The log that the refusal is about, if it is a known one. */
  origin: string | undefined;

  constructor(code: ErrorCode, message: string, details: Details = {}) {
    super(message, 'cause' in details ? { cause: details.cause } : undefined);
    this.code = code;
    this.size = details.size;
    this.retryAfter = details.retryAfter;
    this.quorum = details.quorum;
  }
}

export function malformed(message: string): CosignerError {
  return new CosignerError('malformed', message);
}

export function misconfigured(message: string): CosignerError {
  return new CosignerError('config', message);
}

/** An error's message, followed by its causes. */
export function explain(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  return error.cause === undefined ? error.message : `${error.message}: ${explain(error.cause)}`;
}

/** Turns a signer's failure into ours, and leaves other errors as they are. */
export function fromSigner(error: unknown): unknown {
  return error instanceof SignerError ? new CosignerError(error.kind, error.message) : error;
}

/**
 * Runs `action`, and says where a refusal arose. `code` replaces the refusal's own, except for `unsupported`,
 * which is no fault of the input.
 */
export function within<T>(place: string, action: () => T, code?: ErrorCode): T {
  try {
    return action();
  } catch (error) {
    if (!(error instanceof CosignerError)) throw error;
    const kept = code === undefined || error.code === 'unsupported';
    throw new CosignerError(kept ? error.code : code, `${place}: ${error.message}`);
  }
}
