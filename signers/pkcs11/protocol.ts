// This file defines the messages between the signer and its child process. Both send arrays, and replies keep
// the order of the requests. To add an operation, add an entry to `Operations` and a handler in child.ts.

import type { Algorithm } from '../signer.ts';
import type { KeySelector, TokenSelector } from './uri.ts';

/**
 * This stands in for the PIN when the operator types it on the token's PIN pad. PKCS#11 asks for a null
 * pointer there, but pkcs11js can only pass a string, so the module gets a pointer and the length 0.
 */
export const ON_PIN_PAD = '';

/** The label of every object that a trial of a device writes starts with this. */
export const TRIAL_PREFIX = 'cosigner-trial-';

/** What a token shows before a login, without its label and serial. The texts are safe for a terminal. */
export interface Survey {
  library: string;
  token: string;
  writeProtected: boolean;
  /** Undefined if the module will not list them. */
  mechanisms: number[] | undefined;
}

/** What an operator may want to know of the token and the key. The texts are safe for a terminal. */
export interface TokenDescription {
  /** The module's path. */
  module: string;
  /** The module's description and version. */
  library: string;
  /** The token's label, model and serial. */
  token: string;
  /** `count-low` after a wrong PIN, and `none` if no PIN is used. */
  pin: 'ok' | 'count-low' | 'none';
  /** The private key's attributes, each undefined if the token does not show it. */
  sensitive?: boolean;
  extractable?: boolean;
  neverExtractable?: boolean;
  alwaysAuthenticate?: boolean;
}

export interface Operations {
  /** Answers once Node has started, so that start-up time does not count against the token's deadline. */
  start(input: null): null;
  open(input: { module: string; token: TokenSelector }): {
    name: string;
    loginRequired: boolean;
    hasPinPad: boolean;
  };
  /**
   * Logs in. Set `unanswered` if the last login got no answer. `checked` is false if the token was logged in
   * already.
   */
  login(input: { pin: string; unanswered: boolean }): { checked: boolean };
  /** Picks the key for `sign`. `publicKeys` are those that the token shows for it, still unproven. */
  useKey(input: { algorithm: Algorithm; key: KeySelector; mechanism?: number; generate: boolean }): {
    publicKeys: Uint8Array[];
    generated: boolean;
    wantsPin: boolean;
  };
  sign(message: Uint8Array): Uint8Array;
  readData(label: string): Uint8Array[];
  addData(input: { label: string; value: Uint8Array }): null;
  removeData(input: { label: string; value: Uint8Array }): null;
  describe(input: null): Omit<TokenDescription, 'module'>;
  survey(input: null): Survey;
  /** The algorithm to try the selected key with, or null if there is no such key. */
  algorithmOf(key: KeySelector): Algorithm | null;
  /** Says in which attributes and forms the token shows a key's public parts. */
  encodings(input: { algorithm: Algorithm; key: KeySelector }): string[];
  /** Destroys the keys and data objects of a trial. Returns a sentence for each one that is left. */
  removeTrial(label: string): string[];
}

export type Operation = keyof Operations;
export type Input<Name extends Operation> = Parameters<Operations[Name]>[0];
export type Output<Name extends Operation> = ReturnType<Operations[Name]>;

export type Request = [operation: Operation, input: unknown];
export type Reply = { output: unknown } | { failure: Failure['kind']; message: string };

export class Failure extends Error {
  /**
   * `request` and `refused` fail only that request, and `refused` needs the operator to act. The other kinds
   * end the child process, and after `pin` no new one may be started. `untried` is an outage that came before
   * the token checked the PIN.
   */
  readonly kind: 'request' | 'refused' | 'unavailable' | 'untried' | 'config' | 'pin';

  constructor(kind: Failure['kind'], message: string) {
    super(message);
    this.kind = kind;
  }

  get endsChild(): boolean {
    return this.kind !== 'request' && this.kind !== 'refused';
  }
}
