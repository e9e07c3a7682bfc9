// What the two signing functions work with, and the read that both begin with.

import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import type { SignatureLine } from '../formats/note.ts';
import { sameKeyName } from '../formats/vkey.ts';
import { isBeyond } from '../state/forgotten.ts';
import type { View } from '../state/ledger.ts';
import type { SigningState } from '../state/signing-state.ts';
import type { Clock } from './clock.ts';
import { keysFor, type OwnKey } from './keys.ts';
import type { Log } from './log.ts';

/** A caller may wrap any of these functions to delay, refuse or time it. It never changes what one returns. */
export interface Context extends SigningState {
  readonly keys: readonly OwnKey[];
  readonly clock: Clock;
  /** Calls `sign` for each of the keys, and fails unless all of them sign. */
  readonly signWithEach: (
    keys: readonly OwnKey[],
    sign: (key: OwnKey) => Promise<SignatureLine>,
  ) => Promise<SignatureLine[]>;
}

/**
 * Reads the head for a request. If the request carries our own cosignature on a tree beyond the stored one, that
 * proves that the state has forgotten a signature, and nothing more may be signed from it.
 */
export async function readHeadFor(context: Context, log: Log, offered: SignedCheckpoint): Promise<View> {
  const view = await context.readHead(log);
  if (!isBeyond(offered, view.head)) return view;
  // Only the first line under each of our keys is tried, so that a stranger cannot make us verify a hundred.
  const isOurs = keysFor(log, context.keys).some((key) => {
    const line = offered.signatures.find((each) => sameKeyName(each, key));
    return line && key.verifyCheckpoint(offered, line.signature) !== undefined;
  });
  if (!isOurs) return view;
  await context.checkRemembered(log, offered);
  return context.readHead(log);
}
