// This file reads, adds and removes data objects (CKO_DATA) on the token, which other processes may be
// changing at the same time. It runs in the child process.

import { missingCapability } from './advice.ts';
import type { Action } from './advice.ts';
import { CKA, CKO, isOutage, reason } from './cryptoki.ts';
import type { Handle, Template } from './cryptoki.ts';
import { Failure } from './protocol.ts';
import { MAX_OBJECTS, quote } from './token.ts';
import type { Token } from './token.ts';

/**
 * A YubiHSM silently truncates a longer label, and then does not find the object. Its module refuses a label
 * of over 256 bytes, and then never releases its lock.
 */
const MAX_LABEL_BYTES = 40;
const MAX_SEARCHES = 10;
/** A YubiHSM holds no more objects than this. */
const YUBIHSM_OBJECTS = 256;

interface DataObject {
  handle: Handle;
  value: Buffer;
}

export class DataObjects {
  readonly #token: Token;
  readonly #label: string;
  readonly #labelBytes: Buffer;
  readonly #template: Template;
  readonly #checkKey: () => void;

  /**
   * A search on a token that is gone or logged out may find nothing and report no error. `checkKey` must
   * throw in that case.
   */
  constructor(token: Token, label: string, checkKey: () => void) {
    const bytes = Buffer.from(label);
    if (bytes.length === 0 || bytes.length > MAX_LABEL_BYTES) {
      throw new Failure(
        'refused',
        `a data object's label has 1 to ${MAX_LABEL_BYTES} bytes: ${quote(label)}`,
      );
    }
    this.#token = token;
    this.#label = quote(label);
    this.#labelBytes = bytes;
    this.#checkKey = checkKey;
    this.#template = [
      { type: CKA.CLASS, value: CKO.DATA },
      { type: CKA.TOKEN, value: true },
      { type: CKA.LABEL, value: bytes },
    ];
  }

  /**
   * Reads all the objects. While another process replaces one, a search can miss both the old and the new, so
   * two searches in a row must agree.
   */
  read(): DataObject[] {
    let handles = this.#find();
    for (let searches = 1; searches < MAX_SEARCHES; searches++) {
      const objects = handles.flatMap((handle) => this.#object(handle) ?? []);
      const before = handles;
      handles = this.#find();
      const same = before.length === handles.length && before.every((a) => handles.some((b) => a.equals(b)));
      if (same && objects.length === handles.length) {
        this.#checkKey();
        return objects;
      }
    }
    throw new Failure(
      'unavailable',
      `the data objects ${this.#label} on ${this.#token.name} keep changing, or cannot be read`,
    );
  }

  add(value: Uint8Array): void {
    try {
      this.#create([...this.#template, { type: CKA.VALUE, value: Buffer.from(value) }]);
    } catch (error) {
      throw this.#refusal('store', error);
    }
    this.#checkKey();
  }

  remove(value: Uint8Array): void {
    const matching = (): DataObject[] => this.read().filter((object) => object.value.equals(value));
    for (const { handle } of matching()) {
      try {
        this.#token.api.C_DestroyObject(this.#token.session, handle);
      } catch (error) {
        // Another process may have destroyed it first. Tokens have no common code for that, so we look again.
        if (matching().some((object) => object.handle.equals(handle))) throw this.#refusal('destroy', error);
      }
    }
  }

  /** The object is private wherever the token allows that. */
  #create(template: Template): void {
    const { api, session, isYubiHsm } = this.#token;
    // Yubico's module keeps its lock when it refuses CKA_PRIVATE, so that the next call never returns.
    // The device shows nothing before a login anyway.
    if (!isYubiHsm) {
      try {
        api.C_CreateObject(session, [...template, { type: CKA.PRIVATE, value: true }]);
        return;
      } catch (error) {
        if (reason(error) !== 'CKR_ATTRIBUTE_VALUE_INVALID') throw error;
      }
    }
    api.C_CreateObject(session, template);
  }

  #find(): Handle[] {
    let handles;
    try {
      handles = this.#token.isYubiHsm
        ? this.#findOnYubiHsm()
        : this.#token.find(this.#template, MAX_OBJECTS + 1);
    } catch (error) {
      // The token does not know the class.
      if (reason(error) === 'CKR_ATTRIBUTE_VALUE_INVALID') return [];
      throw error;
    }
    if (handles.length <= MAX_OBJECTS) return handles;
    throw new Failure(
      'refused',
      `${this.#token.name} has more than ${MAX_OBJECTS} data objects ${this.#label}: remove the stale ones with the vendor's tool`,
    );
  }

  /**
   * Yubico's module crashes in a search by label if another process destroys an object meanwhile, so the
   * labels are compared here. An object whose label cannot be read stays in, and `read` searches again.
   */
  #findOnYubiHsm(): Handle[] {
    const anyLabel = this.#template.filter(({ type }) => type !== CKA.LABEL);
    return this.#token
      .find(anyLabel, YUBIHSM_OBJECTS)
      .filter((handle) => this.#attribute(handle, CKA.LABEL)?.equals(this.#labelBytes) ?? true);
  }

  #object(handle: Handle): DataObject | undefined {
    const value = this.#attribute(handle, CKA.VALUE);
    return value && { handle, value };
  }

  /** Returns undefined if the attribute cannot be read, as when the object has just been destroyed. */
  #attribute(handle: Handle, type: number): Buffer | undefined {
    const { api, session } = this.#token;
    try {
      return api.C_GetAttributeValue(session, handle, [{ type }])[0]?.value;
    } catch (error) {
      if (/^CKR_(DEVICE|SESSION|TOKEN)_/.test(reason(error))) throw error;
      if (missingCapability(this.#token, 'read', error)) throw this.#refusal('read', error);
      return undefined;
    }
  }

  /**
   * Builds the failure for an operation that the token refused. If the cause was an outage, it throws
   * instead.
   */
  #refusal(action: Action, error: unknown): Failure {
    if (isOutage(error) && reason(error) !== 'CKR_DEVICE_MEMORY') throw error;
    this.#checkKey();
    const finding = `${this.#token.name} would not ${action} a data object (${reason(error)})`;
    const advice = missingCapability(this.#token, action, error);
    return new Failure('refused', advice ? `${finding}: ${advice}` : finding);
  }
}
