// Whether a state may be signed from: once when it is opened, and again for each request.

import type { SignedCheckpoint } from '../formats/checkpoint.ts';
import { sameKeyName } from '../formats/vkey.ts';
import { checkRemembered, isBeyond } from '../state/forgotten.ts';
import { heldError, isHeld, type LogName } from '../state/head.ts';
import { checkRunning } from '../state/identity.ts';
import type { View } from '../state/ledger.ts';
import { upgrade } from '../state/upgrade.ts';
import { keysFor } from './keys.ts';
import type { Log } from './log.ts';
import type { Parts } from './parts.ts';

type Guarded = Pick<Parts, 'state' | 'anchor'>;

/** Checks a state before it is used, repairs it from its ledger, and gives it one if it has yet to get one. */
export async function checkState({ state, anchor }: Guarded, { join = false } = {}): Promise<void> {
  checkRunning((await state.read()).header.identity);
  await upgrade(state, anchor, join);
  await anchor?.open({ join });
}

/** A log's state, if signatures may rest on it. A held log is not even told its size, which may be too small. */
export async function readLive({ state, anchor }: Guarded, log: LogName): Promise<View> {
  const view = await state.read(log);
  checkRunning(view.header.identity);
  if (isHeld(view.header.identity, view.head)) throw heldError(view.head?.released);
  await anchor?.confirm();
  return view;
}

/** The same for a request. If that carries our cosignature on a tree beyond the stored one, we have forgotten it. */
export async function readFor(parts: Parts, log: Log, offered: SignedCheckpoint): Promise<View> {
  const view = await readLive(parts, log);
  if (!isBeyond(offered, view.head)) return view;
  // Only the first line under each of our keys is tried, so that a stranger cannot make us verify a hundred.
  const isOurs = keysFor(log, parts.keys).some((key) => {
    const line = offered.signatures.find((each) => sameKeyName(each, key));
    return line && key.verifyCheckpoint(offered, line.signature) !== undefined;
  });
  if (!isOurs) return view;
  await checkRemembered(parts.state, log, offered);
  return readLive(parts, log);
}
