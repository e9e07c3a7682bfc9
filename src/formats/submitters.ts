// This file parses the file of a Sigsum submitter's public keys (sigsum-go, doc/tools.md). It has one key on each
// line. Empty lines and lines that start with `#` are ignored.

import { malformed, within } from '../errors.ts';
import { parsePublicKey, type PublicKey } from './public-key.ts';
import { MAX_INPUT_BYTES, tooLarge } from './text.ts';
import { refusePrivateKey } from './vkey.ts';

/** Also takes a single key in PEM. */
export function parseSubmitters(text: string): PublicKey[] {
  if (text.length > MAX_INPUT_BYTES) throw tooLarge('the list of keys', MAX_INPUT_BYTES);
  refusePrivateKey(text);
  const lines = text.trimEnd().split('\n');
  if (lines.length === 1 || text.trimStart().startsWith('-----BEGIN')) return [parseSubmitter(text)];
  const keys = lines.flatMap((line, index) =>
    /^\s*(?:#|$)/.test(line) ? [] : [within(`line ${index + 1}`, () => parseSubmitter(line))],
  );
  if (keys.length === 0) throw malformed('there is no key, only comments');
  return keys;
}

function parseSubmitter(text: string): PublicKey {
  const key = parsePublicKey(text);
  if (key.algorithm !== 'ed25519') throw malformed('it must have an Ed25519 key');
  return key;
}
