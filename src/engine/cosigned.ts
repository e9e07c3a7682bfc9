// The reply to a checkpoint, built from fresh signatures or from the stored ones.

import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import { parseTimestamped } from '../formats/cosignature.ts';
import { encodeSignatureLines, type SignatureLine, splitNote } from '../formats/note.ts';
import { KeyType, sameKeyName, type Vkey } from '../formats/vkey.ts';
import type { Head } from '../store/store.ts';

/** A checkpoint that has been signed and durably recorded. */
export interface Cosigned {
  readonly origin: string;
  readonly size: bigint;
  /** The time of the cosignatures, in seconds. */
  readonly timestamp: bigint;
  /** This cosigner's signature lines: the reply to add-checkpoint. */
  readonly signatures: string;
  /** The checkpoint, with the log's verified lines and this cosigner's. */
  readonly note: string;
}

/** The same, with what the log line needs. A stored cosignature has no entry of its own, and so no index. */
export interface Signed extends Cosigned {
  readonly root: Uint8Array;
  readonly index?: number;
}

export function cosigned(
  checkpoint: SignedCheckpoint,
  timestamp: bigint,
  own: readonly SignatureLine[],
): Signed {
  const { origin, size, root, text } = checkpoint;
  const signatures = encodeSignatureLines(own);
  const note = `${text}\n${encodeSignatureLines(checkpoint.signatures)}${signatures}`;
  return { origin, size, root, timestamp, signatures, note };
}

/** The stored cosignatures, if they are on this very text, and every key has made one at the stored time. */
export function storedCosigned(
  head: Head,
  checkpoint: SignedCheckpoint,
  keys: readonly Vkey[],
): Signed | undefined {
  if (!head.note?.startsWith(`${checkpoint.text}\n`)) return undefined;
  const { signatures } = splitNote(head.note);
  const own: SignatureLine[] = [];
  for (const key of keys) {
    const line = signatures.find((candidate) => sameKeyName(candidate, key));
    if (!line) return undefined;
    if (key.type !== KeyType.ed25519 && parseTimestamped(line.signature)?.timestamp !== head.time)
      return undefined;
    own.push(line);
  }
  return cosigned(checkpoint, head.time, own);
}
