// An Ed25519 key on a token. Runs in the child: every call blocks.

import { randomBytes } from 'node:crypto';
import { CKA, CKK, CKM, CKO, isOutage, reason, ulong } from './cryptoki.ts';
import type { Handle } from './cryptoki.ts';
import { CURVES, decodePoint, isEd25519 } from './encodings.ts';
import { describeKey, findPrivateKey, keyTemplate, noSuchKey, publicObjects, selectorOf } from './objects.ts';
import { Failure, PROBE } from './protocol.ts';
import type { Input, TokenDescription } from './protocol.ts';
import type { Token } from './token.ts';
import type { KeySelector } from './uri.ts';

/** More than a signature needs, so that a wrong mechanism shows as a wrong signature. */
const OUTPUT_BYTES = 256;

export class Ed25519Key {
  readonly generated: boolean;
  readonly #token: Token;
  readonly #selector: KeySelector;
  readonly #handle: Handle;
  readonly #mechanism: number;
  readonly #wantsPin: boolean;

  constructor(token: Token, { key, mechanism = CKM.EDDSA, generate }: Input<'useKey'>) {
    const found = findPrivateKey(token, key);
    if (!found && !generate) throw noSuchKey(token, key);
    this.generated = !found;
    this.#token = token;
    this.#selector = key;
    this.#handle = found ?? generateKey(token, key);
    this.#mechanism = mechanism;
    this.#wantsPin = this.#flag(CKA.ALWAYS_AUTHENTICATE) ?? false;
    checkCurve(token, this.#handle);
  }

  publicKeys(): Uint8Array[] {
    return [this.#handle, ...publicObjects(this.#token, this.#handle)]
      .flatMap((object) =>
        [CKA.EC_POINT, CKA.PUBLIC_KEY_INFO].map((type) => this.#token.attribute(object, type)),
      )
      .flatMap((point) => (point && decodePoint(point)) ?? []);
  }

  describe(): Omit<TokenDescription, 'module' | 'library' | 'token' | 'pin'> {
    return {
      sensitive: this.#flag(CKA.SENSITIVE),
      extractable: this.#flag(CKA.EXTRACTABLE),
      neverExtractable: this.#flag(CKA.NEVER_EXTRACTABLE),
      alwaysAuthenticate: this.#flag(CKA.ALWAYS_AUTHENTICATE),
    };
  }

  /** Shows that the token is there and that searches still reach private objects. */
  checkPresent(): void {
    const token = this.#token;
    if (token.find(keyTemplate(CKO.PRIVATE_KEY, this.#selector)).length > 0 && !token.loginLost()) return;
    throw new Failure('unavailable', `${token.name} no longer shows the key, or has ended the login`);
  }

  sign(message: Uint8Array): Uint8Array {
    try {
      return this.#signOnce(message);
    } catch (error) {
      if (error instanceof Failure) throw error;
      // One log's oversized message must not cost the others their signer. Tokens have no common code
      // for that, so see whether a short one still works.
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
      // No parameter: with one, some tokens switch to Ed25519ctx.
      api.C_SignInit(session, { mechanism: this.#mechanism }, this.#handle);
    } catch (error) {
      if (!/^CKR_(MECHANISM_|KEY_TYPE_|KEY_FUNCTION_)/.test(reason(error))) throw error;
      throw new Failure(
        'config',
        `${name} will not sign with this key and mechanism 0x${this.#mechanism.toString(16)} (${reason(error)}): ` +
          'let the key sign, upgrade the module, or set "mechanism" to the vendor\'s number for Ed25519',
      );
    }
    if (this.#wantsPin) this.#token.loginForOperation();
    return api.C_Sign(session, Buffer.from(message), Buffer.alloc(OUTPUT_BYTES));
  }
}

/** Ed448 and X25519 keys have the same key type. What a token keeps to itself, the first signature settles. */
function checkCurve(token: Token, key: Handle): void {
  const refuse = (finding: string): Failure =>
    new Failure(
      'config',
      `the key ${describeKey(selectorOf(token, key))} on ${token.name} is not an Ed25519 key (${finding}): name another`,
    );
  const type = token.attribute(key, CKA.KEY_TYPE);
  if (type && ![CKK.EC_EDWARDS, CKK.EC].includes(Number(ulong(type)))) {
    throw refuse(`its type is 0x${ulong(type).toString(16)}`);
  }
  const curve = token.attribute(key, CKA.EC_PARAMS);
  if (curve && !isEd25519(curve)) throw refuse(`its curve is ${curve.toString('hex', 0, 32)}`);
}

function generateKey(token: Token, selector: KeySelector): Handle {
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
  const errors: unknown[] = [];
  for (const curve of CURVES) {
    try {
      return token.api.C_GenerateKeyPair(
        token.session,
        { mechanism: CKM.EC_EDWARDS_KEY_PAIR_GEN },
        [...publicKey, { type: CKA.EC_PARAMS, value: curve }],
        privateKey,
      ).privateKey;
    } catch (error) {
      errors.push(error);
      // If only the answer was lost, another try would make a second key of the same name.
      if (findPrivateKey(token, selector)) break;
    }
  }
  throw new Failure(
    errors.every(isOutage) ? 'unavailable' : 'config',
    `${token.name} did not generate an Ed25519 key (${[...new Set(errors.map(reason))].join(', ')}): ` +
      "upgrade the module, or make the key with the vendor's tool",
  );
}

/** Two bytes, which is what a YubiHSM stores natively. There, zero means "choose one". */
function unusedId(token: Token): Buffer {
  for (let tries = 0; tries < 100; tries++) {
    const id = randomBytes(2);
    if (id.some(Boolean) && token.find([{ type: CKA.ID, value: id }]).length === 0) return id;
  }
  throw new Failure('config', `found no unused key ID on ${token.name}: add id= to the PKCS#11 URI`);
}
