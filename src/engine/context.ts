// What the two signing functions work with, and the read that both begin with.

import { CosignerError } from '../errors.ts';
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
export async function readHeadOrHalt(context: Context, log: Log, offered: SignedCheckpoint): Promise<View> {
  const view = await context.readHead(log).catch(async (refusal: unknown) => {
    // A held log is refused anyway, but what the request proves must be known when the operator ends the hold.
    const isHeld = refusal instanceof CosignerError && refusal.code === 'held';
    if (isHeld && hasOurCosignature(offered, log, context.keys)) await context.checkRemembered(log, offered);
    throw refusal;
  });
  if (!isBeyond(offered, view.head) || !hasOurCosignature(offered, log, context.keys)) return view;
  await context.checkRemembered(log, offered);
  return context.readHead(log);
}

/** Only the first line under each of our keys is tried, so that a stranger cannot make us verify a hundred. */
function hasOurCosignature(checkpoint: SignedCheckpoint, log: Log, keys: readonly OwnKey[]): boolean {
  return keysFor(log, keys).some((key) => {
    const line = checkpoint.signatures.find((each) => sameKeyName(each, key));
    return line && key.verifyCheckpoint(checkpoint, line.signature) !== undefined;
  });
}
