// What the signer and its child process say to each other. Both send arrays, and replies keep the
// order of the requests. A new operation is one entry in `Operations` and its handler in child.ts.

import type { KeySelector, TokenSelector } from './uri.ts';

export interface Operations {
  /** Answers once Node has started, which is no measure of the token's health. */
  start(input: null): null;
  open(input: { module: string; token: TokenSelector }): { name: string; loginRequired: boolean };
  login(pin: string): null;
  /** Picks the key for `sign`. `publicKeys` are those that the token shows for it, still unproven. */
  useKey(input: { key: KeySelector; mechanism?: number; generate: boolean }): {
    publicKeys: Uint8Array[];
    generated: boolean;
  };
  sign(message: Uint8Array): Uint8Array;
}

export type Operation = keyof Operations;
export type Input<Name extends Operation> = Parameters<Operations[Name]>[0];
export type Output<Name extends Operation> = ReturnType<Operations[Name]>;

export type Request = [operation: Operation, input: unknown];
export type Reply = { output: unknown } | { failure: Failure['kind']; message: string };

/** Signed to see that the key works. Without a newline, it is no note and no cosignature message. */
export const PROBE = Buffer.from('tlog-cosigner key check');

export class Failure extends Error {
  /** `request` fails only that request. The rest end the child, and after `pin` none may follow it. */
  readonly kind: 'request' | 'unavailable' | 'config' | 'pin';

  constructor(kind: Failure['kind'], message: string) {
    super(message);
    this.kind = kind;
  }
}
