// Reads a public key from an argument, which is the key itself, as it was pasted, or a file that holds it.

import { existsSync } from 'node:fs';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { hex } from '../formats/encoding.ts';
import { parsePublicKey } from '../formats/public-key.ts';
import { MAX_INPUT_BYTES } from '../formats/text.ts';
import { parseLogKey } from '../formats/vkey.ts';

/** Takes off the spaces, line breaks and quotes that come along when a key is copied. */
function unwrap(text: string): string {
  const trimmed = text.trim();
  return /^["'`“‘]([^]*)["'`”’],?$/.exec(trimmed)?.[1]?.trim() ?? trimmed;
}

/** Gives the key if the argument looks like one, and is not the name of a file. */
export function pastedKey(argument: string | undefined): string | undefined {
  if (argument === undefined || existsSync(argument)) return undefined;
  const text = unwrap(argument);
  return /\+|^ssh-ed25519 |^sigsum-policy=|^-----BEGIN |^[0-9a-fA-F]{32,}$|^M[\w/=]{58,}$/.test(text)
    ? text
    : undefined;
}

export function keyOrFile(argument: string): string {
  return pastedKey(argument) ?? readKeyFile(argument);
}

/** Gives a vkey, or a Sigsum log's key in hex. Such a log publishes an OpenSSH line, which is taken too. */
export function logKeyOrFile(option: string, argument: string): string {
  const read = (): string => {
    const text = unwrap(existsSync(argument) ? readKeyFile(argument) : argument);
    const key = text.startsWith('ssh-ed25519 ') ? hex(parsePublicKey(text).publicKey) : text;
    // A word that is neither a key nor a file is more likely a mistyped path.
    if (!pastedKey(key) && /[./]/.test(argument)) readKeyFile(argument);
    parseLogKey(key);
    return key;
  };
  return within(option, read, 'config');
}

function readKeyFile(path: string): string {
  return normalizeSaved(readFileUpTo(path, MAX_INPUT_BYTES)).toString();
}
