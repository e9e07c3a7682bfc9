// This file parses and encodes the reply to get-sth (RFC 6962, section 4.3). It is a JSON object with
// `tree_size`, `timestamp`, and `sha256_root_hash` and `tree_head_signature` in base64.

import { malformed } from '../errors.ts';
import type { Timestamped } from './cosignature.ts';
import { base64, parseBase64, parseDecimal, parseHash } from './encoding.ts';
import { MAX_INPUT_BYTES, tooLarge } from './text.ts';

/** The timestamp is in milliseconds, and the signature is a TLS `digitally-signed`. */
export interface Sth extends Timestamped {
  readonly size: bigint;
  readonly root: Uint8Array;
}

export function parseSth(text: string): Sth {
  if (text.length > MAX_INPUT_BYTES) throw tooLarge('the get-sth reply', MAX_INPUT_BYTES);
  let json: Partial<Record<string, unknown>> | null;
  try {
    // Integers are quoted first, since JSON.parse rounds those above 2^53.
    json = JSON.parse(text.replace(/("(?:tree_size|timestamp)"\s*:\s*)([-+.\w]+)/g, '$1"$2"')) as typeof json;
  } catch {
    throw malformed('the get-sth reply is not valid JSON');
  }
  const field = <T>(name: string, parse: (text: string, what: string) => T): T => {
    const value = json?.[name];
    if (typeof value !== 'string') throw malformed(`the get-sth reply lacks "${name}"`);
    return parse(value, `"${name}"`);
  };
  return {
    size: field('tree_size', parseDecimal),
    timestamp: field('timestamp', parseDecimal),
    root: field('sha256_root_hash', parseHash),
    signature: field('tree_head_signature', parseBase64),
  };
}

export function encodeSth({ size, timestamp, root, signature }: Sth): string {
  return `{"tree_size":${size},"timestamp":${timestamp},"sha256_root_hash":"${base64(root)}","tree_head_signature":"${base64(signature)}"}\n`;
}
