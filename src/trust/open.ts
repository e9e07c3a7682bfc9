// This file opens a checkpoint: it verifies the signature lines, which anyone can write, and keeps those that
// trusted keys made.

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

/**
 * Returns one line for each of `keys` that has signed. Lines of other keys are ignored, and every line of a
 * known key must verify.
 */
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

/** Tries each of `keys`, because key IDs are short and several keys may share one. */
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

/** Throws unless one of the log's keys has signed. The signature need not cover the extension lines. */
export function logSignatures(checkpoint: SignedCheckpoint, logKeys: readonly Verifier[]): VerifiedLine[] {
  return requireLogSignature(checkpoint, verifiedLines(checkpoint, logKeys));
}

function requireLogSignature(checkpoint: SignedCheckpoint, signatures: VerifiedLine[]): VerifiedLine[] {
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

/**
 * Throws unless the log has signed all of the text, including extension lines. We cosign only text that the
 * log has signed.
 */
export function openCheckpoint(
  checkpoint: SignedCheckpoint,
  logKeys: readonly Verifier[],
): VerifiedCheckpoint {
  return requireSignedExtensions(checkpoint, logSignatures(checkpoint, logKeys));
}

/**
 * Does the same as `openCheckpoint`, but verifies the log's first signature in the thread pool. Most
 * checkpoints have no second one.
 */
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
  return requireSignedExtensions(
    checkpoint,
    requireLogSignature(checkpoint, verifyRest(checkpoint, logKeys, found)),
  );
}

function requireSignedExtensions(
  checkpoint: SignedCheckpoint,
  signatures: VerifiedLine[],
): VerifiedCheckpoint {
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

/** The lines that prove the checkpoint, or undefined if it is not one that these keys have signed. */
export function provingLines(
  checkpoint: SignedCheckpoint,
  logKeys: readonly Verifier[],
): readonly VerifiedLine[] | undefined {
  try {
    return openCheckpoint(checkpoint, logKeys).signatures;
  } catch (error) {
    if (error instanceof CosignerError) return undefined;
    throw error;
  }
}
