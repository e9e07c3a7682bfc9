// Opening a checkpoint: from signature lines that anyone can write to ones that trusted keys made.

import { CosignerError, malformed } from '../errors.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import { sameBytes } from '../formats/encoding.ts';
import type { SignatureLine } from '../formats/note.ts';
import { quote } from '../formats/text.ts';
import { keyLabel, KeyType, sameKeyName } from '../formats/vkey.ts';
import type { Verifier } from './verifier.ts';

export interface VerifiedLine extends SignatureLine {
  readonly key: Verifier;
  /** In seconds; zero if the signature has none. */
  readonly timestamp: bigint;
}

declare const verified: unique symbol;

/** A checkpoint that its log has signed, with only the lines that prove it. */
export interface VerifiedCheckpoint extends SignedCheckpoint {
  readonly signatures: readonly VerifiedLine[];
  readonly [verified]: true;
}

/** One line for each of `keys` that has signed. Others' lines are ignored; all of a known key's must verify. */
export function verifiedLines(checkpoint: SignedCheckpoint, keys: readonly Verifier[]): VerifiedLine[] {
  return verifyRest(checkpoint, keys, []);
}

/** `found` holds the lines that have been verified already. */
function verifyRest(
  checkpoint: SignedCheckpoint,
  keys: readonly Verifier[],
  found: VerifiedLine[],
): VerifiedLine[] {
  for (const line of checkpoint.signatures) {
    const repeated = found.some(
      (seen) => sameKeyName(seen, line) && sameBytes(seen.signature, line.signature),
    );
    const candidates = keys.filter((key) => sameKeyName(key, line));
    if (!repeated && candidates.length > 0) found.push(verifyLine(checkpoint, line, candidates));
  }
  return found.filter((line, index) => found.findIndex(({ key }) => key === line.key) === index);
}

/** Key IDs are short, so several keys may answer to one. */
function verifyLine(
  checkpoint: SignedCheckpoint,
  line: SignatureLine,
  keys: readonly Verifier[],
): VerifiedLine {
  for (const key of keys) {
    const timestamp = key.verifyCheckpoint(checkpoint, line.signature);
    if (timestamp !== undefined)
      return { name: line.name, keyId: line.keyId, signature: line.signature, key, timestamp };
  }
  throw new CosignerError('bad-signature', `the signature by ${quote(keyLabel(line))} does not verify`);
}

/** Demands a signature by one of the log's keys. Extension lines may be left uncovered. */
export function logSignatures(checkpoint: SignedCheckpoint, logKeys: readonly Verifier[]): VerifiedLine[] {
  return enough(checkpoint, verifiedLines(checkpoint, logKeys));
}

function enough(checkpoint: SignedCheckpoint, signatures: VerifiedLine[]): VerifiedLine[] {
  if (signatures.length === 0) {
    throw new CosignerError(
      'bad-signature',
      `the checkpoint has no signature by a key trusted for ${quote(checkpoint.origin)}`,
    );
  }
  if (checkpoint.extensions.length > 0 && signatures.some(({ key }) => key.type === KeyType.rfc6962)) {
    throw malformed('a checkpoint with an RFC 6962 signature must not have extension lines');
  }
  return signatures;
}

/** Demands that the log has signed all of the text, as it must have before we do. */
export function openCheckpoint(
  checkpoint: SignedCheckpoint,
  logKeys: readonly Verifier[],
): VerifiedCheckpoint {
  return covered(checkpoint, logSignatures(checkpoint, logKeys));
}

/** The same, with the log's first line verified on another core. Most checkpoints have no second. */
export async function openOffThread(
  checkpoint: SignedCheckpoint,
  logKeys: readonly Verifier[],
): Promise<VerifiedCheckpoint> {
  const line = checkpoint.signatures.find((each) => logKeys.some((key) => sameKeyName(key, each)));
  const key = line && logKeys.find((each) => sameKeyName(each, line));
  const timestamp = key && (await key.verifyOffThread(checkpoint, line.signature));
  const found =
    key && timestamp !== undefined
      ? [{ name: line.name, keyId: line.keyId, signature: line.signature, key, timestamp }]
      : [];
  return covered(checkpoint, enough(checkpoint, verifyRest(checkpoint, logKeys, found)));
}

function covered(checkpoint: SignedCheckpoint, signatures: VerifiedLine[]): VerifiedCheckpoint {
  const { origin, size, root, extensions, text } = checkpoint;
  if (extensions.length > 0 && !signatures.some(({ key }) => key.coversExtensions)) {
    throw malformed("the checkpoint has extension lines that none of the log's signatures covers");
  }
  const opened: Omit<VerifiedCheckpoint, typeof verified> = {
    origin,
    size,
    root,
    extensions,
    text,
    signatures,
  };
  return opened as VerifiedCheckpoint;
}
