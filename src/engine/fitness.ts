// Whether a state may be signed from: once when it is opened, and again for each request.

import { CosignerError } from '../errors.ts';
import { checkRunning, haltedError, isHeld } from '../state/identity.ts';
import type { Parts } from './parts.ts';
import type { View } from '../state/state.ts';

type Guarded = Pick<Parts, 'state' | 'anchor'>;

/** Comes before any commit that an anchor counts, which could otherwise make up for those that a restore lost. */
export async function checkState({ state, anchor }: Guarded, options?: { adopt: boolean }): Promise<void> {
  const { identity } = (await state.read()).header;
  checkRunning(identity);
  const damage = await state.damage();
  if (damage !== undefined) throw haltedError(damage);
  await anchor?.open(options);
}

/** A log's state, if signatures may rest on it. A held log is not even told its size, which may be too small. */
export async function readLive(
  { state, anchor }: Guarded,
  log: { origin?: string; hash: string },
): Promise<View> {
  const view = await state.read(log);
  checkRunning(view.header.identity);
  if (isHeld(view.header.identity, view.head)) {
    throw new CosignerError(
      'held',
      'this log is held after a recovery, until the operator runs "cosigner state recover FILE" or "cosigner state release"',
    );
  }
  await anchor?.cover(view.header);
  return view;
}
