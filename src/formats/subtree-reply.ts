// This file encodes and parses the two forms of a sign-subtree reply. The form of c2sp.org/tlog-witness of July 2026
// is a signature line for each key, with a timestamp of zero. The bare form, which transparency-dev/witness has used
// since, is one signature in base64 and a newline, without a key name, a key ID or a timestamp.

import { malformed } from '../errors.ts';
import { encodeTimestamped, parseTimestamped } from './cosignature.ts';
import { base64, parseBase64 } from './encoding.ts';
import { encodeSignatureLines, type SignatureLine } from './note.ts';
import { sameKeyName } from './vkey.ts';

export const SUBTREE_REPLIES = ['bare', 'lines'] as const;

/** The form of the reply to a request whose reference checkpoint has one signature line. */
export type SubtreeReply = (typeof SUBTREE_REPLIES)[number];

const ML_DSA_44_SIGNATURE_BYTES = 2420;

/** `reference` is the reference checkpoint's signature lines. Only a client of the earlier form sends several. */
export function encodeSubtreeReply(
  signed: readonly SignatureLine[],
  reference: readonly SignatureLine[],
  form: SubtreeReply = 'lines',
): string {
  const [sent, another] = reference;
  if (form === 'lines' || !sent || another) return encodeSignatureLines(signed);
  // A bare signature names no key, so it must be by the key of the line that was sent. If that is an Ed25519 key,
  // the first ML-DSA key answers for it.
  const line = signed.find((one) => sameKeyName(one, sent)) ?? signed[0];
  const stamped = line && parseTimestamped(line.signature);
  if (!stamped) throw new Error('there is no subtree signature to reply with');
  return `${base64(stamped.signature)}\n`;
}

/** Turns a bare reply into a signature line of `key`, without verifying it. Any other reply gives undefined. */
export function parseBareReply(
  reply: string,
  { name, keyId }: Pick<SignatureLine, 'name' | 'keyId'>,
): SignatureLine | undefined {
  const encoded = /^([A-Za-z0-9+/=]+)\n?$/.exec(reply)?.[1];
  if (encoded === undefined) return undefined;
  const signature = parseBase64(encoded, 'a bare signature');
  if (signature.length !== ML_DSA_44_SIGNATURE_BYTES)
    throw malformed(`a bare signature must have ${ML_DSA_44_SIGNATURE_BYTES} bytes, not ${signature.length}`);
  return { name, keyId, signature: encodeTimestamped({ timestamp: 0n, signature }) };
}
