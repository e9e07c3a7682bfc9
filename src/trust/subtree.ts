// This file verifies ML-DSA signatures on a subtree (c2sp.org/tlog-cosignature).

import { CosignerError } from '../errors.ts';
import {
  fitsSubtreeMessage,
  parseTimestamped,
  type Subtree,
  subtreeMessage,
} from '../formats/cosignature.ts';
import { MAX_INT63 } from '../formats/encoding.ts';
import { encodeSignatureLines, parseSignatureLines, type SignatureLine } from '../formats/note.ts';
import { parseBareReply } from '../formats/subtree-reply.ts';
import { type Input, quote, signedText } from '../formats/text.ts';
import { keyLabel, KeyType, parseVkey, sameKeyName } from '../formats/vkey.ts';
import { isSubtree } from '../merkle/tree.ts';
import { Verifier } from './verifier.ts';

export interface SubtreeSignature {
  /** The note signature line, with its newline. */
  readonly line: string;
  /** The 2,420 bytes without key ID or timestamp, as a Merkle Tree Certificate carries them. */
  readonly bare: Uint8Array;
}

/**
 * Returns the signature if `key` made it on this subtree with a timestamp of zero. A certificate carries no
 * timestamp, so the bare bytes of any other signature would not verify there.
 */
export function openSubtreeLine(
  line: SignatureLine,
  key: Verifier,
  origin: string,
  subtree: Subtree,
): SubtreeSignature | undefined {
  const stamped = parseTimestamped(line.signature);
  if (key.type !== KeyType.mlDsaCosignature || !sameKeyName(key, line) || !stamped) return undefined;
  if (!isSubtree(subtree) || subtree.end > MAX_INT63 || subtree.hash.length !== 32) return undefined;
  if (!fitsSubtreeMessage(key.name) || !fitsSubtreeMessage(origin)) return undefined;
  if (stamped.timestamp !== 0n) return undefined;
  const valid = key.verifyMessage(subtreeMessage(key.name, 0n, origin, subtree), stamped.signature);
  return valid ? { line: encodeSignatureLines([line]), bare: stamped.signature } : undefined;
}

/** Finds the signature of `vkey` in a sign-subtree reply of either form. Throws unless it is there and valid. */
export function verifySubtreeSignature(
  reply: Input,
  options: { readonly vkey: string; readonly origin: string; readonly subtree: Subtree },
): SubtreeSignature {
  const key = new Verifier(parseVkey(options.vkey));
  const text = signedText(reply, 'the reply');
  const bare = parseBareReply(text, key);
  const lines = bare ? [bare] : parseSignatureLines(text).filter((line) => sameKeyName(key, line));
  const [first, ...more] = lines.map((line) => openSubtreeLine(line, key, options.origin, options.subtree));
  if (first && !more.includes(undefined)) return first;
  const stamped = lines.some((line) => parseTimestamped(line.signature)?.timestamp);
  const cause = stamped ? ': a cosignature with a timestamp is not a subtree signature' : '';
  throw new CosignerError(
    'bad-signature',
    `${quote(keyLabel(key))} has no valid signature on this subtree${cause}`,
  );
}
