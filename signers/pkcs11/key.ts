// This file finds or generates a private key on a token, and signs with it. It runs in the child process,
// because every call blocks.

import { PROBE } from '../signer.ts';
import { randomBytes } from 'node:crypto';
import { missingAlgorithm, missingCapability } from './advice.ts';
import { CKA, CKO, isOutage, patiently, reason, ulong } from './cryptoki.ts';
import type { Handle } from './cryptoki.ts';
import { KEY_KINDS } from './key-kinds.ts';
import type { KeyKind } from './key-kinds.ts';
import { describeKey, findPrivateKey, keyTemplate, noSuchKey, publicObjects, selectorOf } from './objects.ts';
import { Failure } from './protocol.ts';
import type { Input, TokenDescription } from './protocol.ts';
import type { Token } from './token.ts';
import type { KeySelector } from './uri.ts';

/** This is larger than a signature needs, so that a wrong mechanism shows as a wrong signature. */
const output = Buffer.alloc(8192);
/** Key types from this value up are vendor-defined, as used before an algorithm had a standard type. */
const VENDOR_DEFINED = 0x80000000n;

export class TokenKey {
  readonly generated: boolean;
  /** Whether each signature needs a login of its own. */
  readonly wantsPin: boolean;
  readonly #kind: KeyKind;
  readonly #token: Token;
  readonly #selector: KeySelector;
  readonly #handle: Handle;
  readonly #mechanism: number;

  constructor(token: Token, { algorithm, key, mechanism, generate }: Input<'useKey'>) {
    const kind = KEY_KINDS[algorithm];
    const found = findPrivateKey(token, key);
    if (!found && !generate) throw noSuchKey(token, key);
    this.generated = !found;
    this.#kind = kind;
    this.#token = token;
    this.#selector = key;
    this.#handle = found ?? generateKey(token, kind, key);
    this.#mechanism = mechanism ?? kind.signMechanism;
    this.wantsPin = this.#flag(CKA.ALWAYS_AUTHENTICATE) ?? false;
    checkKind(token, kind, this.#handle);
  }

  publicKeys(): Uint8Array[] {
    const shown = (object: Handle, types: number[]): Uint8Array[] =>
      types.flatMap((type) => {
        const value = this.#token.attribute(object, type);
        return (value && this.#kind.decode(value)) ?? [];
      });
    return [
      ...shown(this.#handle, this.#kind.onPrivateObject),
      ...publicObjects(this.#token, this.#handle).flatMap((object) =>
        shown(object, this.#kind.onPublicObject),
      ),
    ];
  }

  describe(): Omit<TokenDescription, 'module' | 'library' | 'token' | 'pin'> {
    return {
      sensitive: this.#flag(CKA.SENSITIVE),
      extractable: this.#flag(CKA.EXTRACTABLE),
      neverExtractable: this.#flag(CKA.NEVER_EXTRACTABLE),
      alwaysAuthenticate: this.#flag(CKA.ALWAYS_AUTHENTICATE),
    };
  }

  /** Throws unless the token is present and searches still reach private objects. */
  checkPresent(): void {
    const token = this.#token;
    if (token.find(keyTemplate(CKO.PRIVATE_KEY, this.#selector)).length > 0 && !token.loginLost()) return;
    throw new Failure('unavailable', `${token.name} no longer shows the key, or has ended the login`);
  }

  sign(message: Uint8Array): Uint8Array {
    try {
      return patiently(() => this.#signOnce(message));
    } catch (error) {
      if (error instanceof Failure) throw error;
      const advice = missingCapability(this.#token, 'sign', error);
      if (advice)
        throw new Failure('config', `${this.#token.name} would not sign (${reason(error)}): ${advice}`);
      // One log's oversized message must not take the signer away from the other logs. Tokens have no common
      // code for "too long", so we test whether a short message can still be signed.
      this.#token.renewSession();
      this.#signOnce(PROBE);
      throw new Failure(
        'request',
        `${this.#token.name} would not sign ${message.length} bytes (${reason(error)})`,
      );
    }
  }

  #flag(type: number): boolean | undefined {
    return this.#token.attribute(this.#handle, type)?.some(Boolean);
  }

  #signOnce(message: Uint8Array): Uint8Array {
    const { api, session, name } = this.#token;
    try {
      // The mechanism gets no parameter, because one makes some tokens switch to Ed25519ctx. For ML-DSA, no
      // parameter means the empty context.
      api.C_SignInit(session, { mechanism: this.#mechanism }, this.#handle);
    } catch (error) {
      if (!/^CKR_(MECHANISM_|KEY_TYPE_|KEY_FUNCTION_)/.test(reason(error))) throw error;
      throw new Failure(
        'config',
        `${name} will not sign with this key and mechanism 0x${this.#mechanism.toString(16)} (${reason(error)}): ` +
          (missingAlgorithm(this.#token, this.#kind) ??
            `let the key sign, or set "mechanism" to the vendor's number for ${this.#kind.name}`),
      );
    }
    if (this.wantsPin) this.#token.loginForOperation();
    return Buffer.from(api.C_Sign(session, Buffer.from(message), output));
  }
}

/**
 * Refuses a key of another algorithm. If the token hides these attributes, the first signature shows whether
 * the key is right.
 */
function checkKind(token: Token, kind: KeyKind, key: Handle): void {
  const refuse = (finding: string): Failure =>
    new Failure(
      'config',
      `the key ${describeKey(selectorOf(token, key))} on ${token.name} is not an ${kind.name} key (${finding}): ` +
        (missingAlgorithm(token, kind) ?? 'name another'),
    );
  const type = token.attribute(key, CKA.KEY_TYPE);
  if (type && ulong(type) < VENDOR_DEFINED && !kind.keyTypes.includes(Number(ulong(type)))) {
    throw refuse(`its type is 0x${ulong(type).toString(16)}`);
  }
  const parameters = token.attribute(key, kind.parameters);
  const finding = parameters && kind.mismatch(parameters);
  if (finding) throw refuse(finding);
}

function generateKey(token: Token, kind: KeyKind, selector: KeySelector): Handle {
  if (selector.label === undefined && selector.id === undefined) {
    throw new Failure('config', 'the PKCS#11 URI gives the new key no name: add object=LABEL');
  }
  const names = { label: selector.label, id: selector.id ?? unusedId(token) };
  const set = (value: boolean, ...types: number[]): { type: number; value: boolean }[] =>
    types.map((type) => ({ type, value }));
  const publicKey = [
    ...keyTemplate(CKO.PUBLIC_KEY, names),
    ...set(true, CKA.TOKEN, CKA.VERIFY),
    ...set(false, CKA.PRIVATE),
  ];
  const privateKey = [
    ...keyTemplate(CKO.PRIVATE_KEY, names),
    ...set(true, CKA.TOKEN, CKA.PRIVATE, CKA.SIGN, CKA.SENSITIVE),
    ...set(false, CKA.EXTRACTABLE),
  ];
  const generate = (value: KeyKind['generateWith'][number]): Handle => {
    const parameters = { type: kind.parameters, value };
    const mechanism = { mechanism: kind.generateMechanism };
    try {
      return token.api.C_GenerateKeyPair(token.session, mechanism, [...publicKey, parameters], privateKey)
        .privateKey;
    } catch (error) {
      // If only the answer was lost, another try would make a second key of the same name.
      throw findPrivateKey(token, selector) ? notGenerated(token, kind, [error]) : error;
    }
  };
  const errors: unknown[] = [];
  for (const value of kind.generateWith) {
    try {
      return patiently(() => generate(value));
    } catch (error) {
      if (error instanceof Failure) throw error;
      errors.push(error);
    }
  }
  throw notGenerated(token, kind, errors);
}

function notGenerated(token: Token, kind: KeyKind, errors: unknown[]): Failure {
  const advice =
    missingAlgorithm(token, kind) ??
    errors.map((error) => missingCapability(token, 'generate', error)).find(Boolean);
  return new Failure(
    !advice && errors.every(isOutage) ? 'unavailable' : 'config',
    `${token.name} did not generate an ${kind.name} key (${[...new Set(errors.map(reason))].join(', ')}): ` +
      (advice ?? "check the token, or make the key with the vendor's tool"),
  );
}

/**
 * Picks a free ID of two bytes, the size that a YubiHSM stores natively. It avoids zero, which tells a
 * YubiHSM to choose the ID.
 */
function unusedId(token: Token): Buffer {
  for (let tries = 0; tries < 100; tries++) {
    const id = randomBytes(2);
    if (id.some(Boolean) && token.find([{ type: CKA.ID, value: id }]).length === 0) return id;
  }
  throw new Failure('config', `found no unused key ID on ${token.name}: add id= to the PKCS#11 URI`);
}
