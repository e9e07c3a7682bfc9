// Ends the hold on a log, either with a checkpoint that we have signed or at the operator's own risk. A held log is
// refused, because its stored tree may not be the last one that we signed.

import type { TrustedHead } from './own-checkpoint.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { encodeCheckpoint, originHash } from '../formats/checkpoint.ts';
import { sameBytes } from '../formats/encoding.ts';
import { quote } from '../formats/text.ts';
import { sameTree, type Tree } from '../merkle/tree.ts';
import { verifyConsistency } from '../merkle/verify.ts';
import { CONFLICT, isHeld, isHeldAlone, isSound, nextHead, readHold, withRelease } from '../state/head.ts';
import { checkRunning } from '../state/identity.ts';
import { untilSwapped } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import type { Head } from '../store/store.ts';

export type Recovered = 'raised' | 'confirmed' | 'older';

/** Consistency proofs that may lead from a stored size to `tree`. */
export type Proofs = (oldSize: bigint, tree: Tree) => Promise<(readonly Uint8Array[])[]>;

/**
 * Records a checkpoint that we have signed. One that is older than the stored tree proves nothing, so it ends no hold.
 */
export function recoverLog(state: State, signed: TrustedHead, proofs?: Proofs): Promise<Recovered> {
  const { origin, size } = signed;
  const log = { origin, hash: originHash(origin) };
  return untilSwapped<Recovered>(async () => {
    const { header, head: row } = await state.readUnchecked(log);
    checkRunning(header.identity);
    const head = row && isSound(row, log) ? row : undefined;
    const { forgottenSize, released } = readHold(row);
    // Unless a recovery or a conflict holds the log, its stored tree was signed and must not be left for another branch.
    const isInDoubt = isHeld(header.identity, { released });
    if (size < (head?.size ?? 0n) || size < forgottenSize) return 'older';
    if (row && !head && !isInDoubt) checkMatchesDamaged(row, signed);
    const same = head !== undefined && sameTree(head, signed);
    // After a conflict between state and ledger, the stored tree's signature may never have been sent, so this
    // checkpoint takes precedence.
    if (head?.size === size && !same && released !== CONFLICT) {
      throw new CosignerError(
        'inconsistent',
        `our key has signed two trees of size ${size} for ${quote(origin)}`,
      );
    }
    if (head && !same && !isInDoubt) await demandProof(head, signed, proofs);

    const time = head && head.time > signed.time ? head.time : signed.time;
    const note = same && head.time >= signed.time ? (head.note ?? signed.note) : signed.note;
    const next = nextHead(row, { ...signed, time, note, released: header.identity.hold });
    return (
      (await state.commit(header, { heads: new Map([[log.hash, next]]) })) && (same ? 'confirmed' : 'raised')
    );
  });
}

/** A damaged head has no tree to prove from. The checkpoint must be the one that its root or its note still shows. */
function checkMatchesDamaged(row: Head, signed: TrustedHead): void {
  if (
    sameBytes(row.root, signed.root) ||
    row.note?.startsWith(encodeCheckpoint({ ...signed, extensions: [] }))
  )
    return;
  throw new CosignerError(
    'inconsistent',
    `${quote(signed.origin)}: the stored tree is damaged, and this is not the checkpoint that it shows. ` +
      'Give the newest one that we cosigned, or else add --accept',
  );
}

async function demandProof(stored: Tree, signed: TrustedHead, proofs: Proofs | undefined): Promise<void> {
  if (stored.size === 0n) return;
  const offered = (await proofs?.(stored.size, signed)) ?? [];
  if (offered.some((proof) => verifyConsistency(stored, signed, proof))) return;
  const range = `from the stored size ${stored.size} to ${signed.size}`;
  const fault =
    offered.length > 0
      ? `no proof verifies ${range}`
      : `no recovery holds this log, so give a consistency proof ${range} with --proof or --tiles`;
  throw new CosignerError('inconsistent', `${quote(signed.origin)}: ${fault}`);
}

/** Releases a log at its stored tree. Returns that tree's size, or undefined if the log was not held. */
export function releaseLog(state: State, origin: string, isKnown: boolean): Promise<bigint | undefined> {
  const hash = originHash(origin);
  return untilSwapped(async () => {
    const { header, head } = await state.read({ origin, hash });
    checkRunning(header.identity);
    if (!head && !isKnown)
      throw misconfigured(`the log ${quote(origin)} is not known here. See "cosigner logs"`);
    if (!isHeld(header.identity, head)) return undefined;
    const next = withRelease(head, origin, header.identity.hold);
    return (await state.commit(header, { heads: new Map([[hash, next]]) })) && next.size;
  });
}

/**
 * Ends every hold, also for logs that are added later. A log that is known to have a later cosignature than its stored
 * tree is left out, and must be released by name. Returns whether a hold was ended, and the origins of such logs.
 */
export async function releaseAll(state: State): Promise<{ ended: boolean; forgotten: string[] }> {
  const { hold } = (await state.read()).header.identity;
  await state.amend((identity) => {
    checkRunning(identity);
    return { ...identity, hold: undefined };
  });
  const held = (await state.use((store) => store.heads())).filter(isHeldAlone);
  const conflicts = held.filter(({ released }) => released === CONFLICT);
  for (const { origin } of conflicts) await releaseLog(state, origin, true);
  const forgotten = held.filter(({ released }) => released !== CONFLICT).map(({ origin }) => origin);
  return { ended: hold !== undefined || conflicts.length > 0, forgotten };
}
