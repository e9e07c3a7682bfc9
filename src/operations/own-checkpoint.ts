// Verifies that a checkpoint carries our own signature, so that a recovery or an import can trust its tree.

import { CosignerError } from '../errors.ts';
import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import { encodeNote } from '../formats/note.ts';
import { KeyType, sameKeyName } from '../formats/vkey.ts';
import type { Head } from '../store/store.ts';
import { provingLines, verifiedLines } from '../trust/open.ts';
import type { Verifier } from '../trust/verifier.ts';
import { keysFor } from '../engine/keys.ts';
import type { Log } from '../engine/log.ts';

export type TrustedHead = Pick<Head, 'origin' | 'size' | 'root' | 'time' | 'note'>;

/** `keys` are our current and retired keys. The note is kept only if all of it can be verified. */
export function openOwnCheckpoint(
  checkpoint: SignedCheckpoint,
  keys: readonly Verifier[],
  log: Pick<Log, 'own' | 'keys'> | undefined,
): TrustedHead {
  // Without a time, an ML-DSA line is a subtree's signature, which anyone can get for any earlier tree.
  const ours = verifiedLines(checkpoint, keysFor({ own: log?.own ?? false }, keys)).filter(
    ({ key, timestamp }) => timestamp > 0n || key.type === KeyType.ed25519,
  );
  if (ours.length === 0) {
    throw new CosignerError(
      'bad-signature',
      'it has no cosignature by a current key or by one in "retiredKeys"',
    );
  }
  const { origin, size, root, text } = checkpoint;
  const time = ours.reduce((latest, { timestamp }) => (timestamp > latest ? timestamp : latest), 0n);
  const proving = log && provingLines(checkpoint, log.own ? keys : log.keys);
  const note = proving && encodeNote({ text, signatures: log.own ? proving : [...proving, ...ours] });
  return { origin, size, root, time, note };
}

/** Those of the keys that have signed any of the checkpoints. */
export function signersOf<Key extends Verifier>(
  keys: readonly Key[],
  checkpoints: readonly SignedCheckpoint[],
): Key[] {
  const hasSigned = (key: Key, checkpoint: SignedCheckpoint): boolean =>
    checkpoint.signatures.some(
      (line) => sameKeyName(line, key) && key.verifyCheckpoint(checkpoint, line.signature) !== undefined,
    );
  return keys.filter((key) => checkpoints.some((checkpoint) => hasSigned(key, checkpoint)));
}
