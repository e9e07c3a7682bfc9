// This file finds a key's objects on the token. When that fails, its errors list the keys that are there.

import { CKA, CKO } from './cryptoki.ts';
import type { Handle, Template } from './cryptoki.ts';
import { Failure } from './protocol.ts';
import { list, quote } from './token.ts';
import type { Token } from './token.ts';
import type { KeySelector } from './uri.ts';

export function keyTemplate(objectClass: number, { label, id }: KeySelector): Template {
  const template: Template = [{ type: CKA.CLASS, value: objectClass }];
  if (label !== undefined) template.push({ type: CKA.LABEL, value: Buffer.from(label) });
  if (id !== undefined) template.push({ type: CKA.ID, value: Buffer.from(id) });
  return template;
}

export function findPrivateKey(token: Token, selector: KeySelector): Handle | undefined {
  const matches = token.find(keyTemplate(CKO.PRIVATE_KEY, selector));
  if (matches.length <= 1) return matches[0];
  throw new Failure(
    'config',
    `several private keys on ${token.name} match ${describeKey(selector)}: ${listKeys(token, matches)}; ` +
      'single one out with object= and id=',
  );
}

export function noSuchKey(token: Token, selector: KeySelector): Failure {
  const found = listKeys(token, token.find(keyTemplate(CKO.PRIVATE_KEY, {}))) || 'no private key at all';
  return new Failure(
    'config',
    `no private key on ${token.name} matches ${describeKey(selector)}; found ${found}`,
  );
}

/** Public objects that may belong to the key. Tools pair the two by ID, by label or by both. */
export function publicObjects(token: Token, privateKey: Handle): Handle[] {
  const { label, id } = selectorOf(token, privateKey);
  const selectors = [...(id ? [{ id }] : []), { label }];
  return selectors.flatMap((selector) => token.find(keyTemplate(CKO.PUBLIC_KEY, selector)));
}

export function selectorOf(token: Token, object: Handle): KeySelector {
  return { label: token.attribute(object, CKA.LABEL)?.toString(), id: token.attribute(object, CKA.ID) };
}

export function describeKey({ label, id }: KeySelector): string {
  const parts = [];
  if (label !== undefined) parts.push(`object=${quote(label)}`);
  if (id) parts.push(`id=${Buffer.from(id).toString('hex', 0, 64).replace(/../g, '%$&')}`);
  return parts.join(' ') || '(no object or id)';
}

function listKeys(token: Token, keys: Handle[]): string {
  return list(keys, (key) => describeKey(selectorOf(token, key)));
}
