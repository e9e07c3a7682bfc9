// This file inspects a key for the trial of a device, and removes what a trial wrote. It runs in the child
// process.

import type { Algorithm } from '../signer.ts';
import { CKA, CKK, CKO, reason, ulong } from './cryptoki.ts';
import type { Handle } from './cryptoki.ts';
import { KEY_KINDS } from './key-kinds.ts';
import { findPrivateKey, keyTemplate, noSuchKey, publicObjects } from './objects.ts';
import { Failure, TRIAL_PREFIX } from './protocol.ts';
import type { Input } from './protocol.ts';
import type { Token } from './token.ts';
import type { KeySelector } from './uri.ts';

/** The private key comes before the public one, because some tokens remove both with it. */
const CLASSES = { 'data object': CKO.DATA, 'private key': CKO.PRIVATE_KEY, 'public key': CKO.PUBLIC_KEY };

export function algorithmOf(token: Token, selector: KeySelector): Algorithm | null {
  const key = findPrivateKey(token, selector);
  if (!key) return null;
  const type = token.attribute(key, CKA.KEY_TYPE);
  return type && Number(ulong(type)) === CKK.ML_DSA ? 'ml-dsa-44' : 'ed25519';
}

/** Of the public key this gives only the length, which tells its forms apart. */
export function encodings(token: Token, { algorithm, key: selector }: Input<'encodings'>): string[] {
  const kind = KEY_KINDS[algorithm];
  const key = findPrivateKey(token, selector);
  if (!key) throw noSuchKey(token, selector);
  const describe = (object: Handle, holders: number[]): string =>
    Object.entries(CKA)
      .filter(([, type]) => [CKA.KEY_TYPE, kind.parameters, ...holders].includes(type))
      .flatMap(([name, type]) => {
        const value = token.attribute(object, type);
        if (!value) return [];
        return `CKA_${name} ${holders.includes(type) ? `of ${value.length} bytes` : value.toString('hex', 0, 32)}`;
      })
      .join(', ');
  const [shown] = publicObjects(token, key);
  return [
    `private object: ${describe(key, kind.onPrivateObject)}`,
    shown ? `public object: ${describe(shown, kind.onPublicObject)}` : 'no public object',
  ];
}

export function removeTrial(token: Token, label: string): string[] {
  if (!label.startsWith(TRIAL_PREFIX)) throw new Error('only the objects of a trial may be removed');
  const left = Object.entries(CLASSES).flatMap(([name, objectClass]) => {
    let why = '';
    for (const object of labelled(token, objectClass, label)) {
      try {
        token.api.C_DestroyObject(token.session, object);
      } catch (error) {
        why = ` (${reason(error)})`;
      }
    }
    return labelled(token, objectClass, label).map(() => `a ${name}${why}`);
  });
  // Without the login, a search finds nothing and reports no error.
  if (token.loginLost()) throw new Failure('unavailable', `${token.name} has ended the login`);
  return left;
}

/** Each label is read back, so that a module whose search is at fault cannot lose the operator an object. */
function labelled(token: Token, objectClass: number, label: string): Handle[] {
  try {
    return token
      .find(keyTemplate(objectClass, { label }))
      .filter((object) => token.attribute(object, CKA.LABEL)?.toString() === label);
  } catch (error) {
    // The token does not know the class.
    if (reason(error) === 'CKR_ATTRIBUTE_VALUE_INVALID') return [];
    throw error;
  }
}
