// Ends the hold on a log, either with a checkpoint that we have signed or at the operator's own risk. A held log is
// refused, because its stored tree may not be the last one that we signed.

import type { TrustedHead } from './own-checkpoint.ts';
import { CosignerError, misconfigured } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import { quote } from '../formats/text.ts';
import { sameTree, type Tree } from '../merkle/tree.ts';
import { verifyConsistency } from '../merkle/verify.ts';
import { CONFLICT, forgottenIn, isHeld, isHeldAlone, isSound, nextHead, withRelease } from '../state/head.ts';
import { checkRunning } from '../state/identity.ts';
import { untilSwapped } from '../state/retry.ts';
import type { State } from '../state/state.ts';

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
    const forgotten = forgottenIn(head?.released);
    if (head && (size < head.size || size < (forgotten?.size ?? 0n))) return 'older';
    const same = head !== undefined && sameTree(head, signed);
    // After a conflict between state and ledger, the stored tree's signature may never have been sent, so this
    // checkpoint takes precedence.
    if (head?.size === size && !same && head.released !== CONFLICT) {
      throw new CosignerError(
        'inconsistent',
        `our key has signed two trees of size ${size} for ${quote(origin)}`,
      );
    }
    // Any other stored tree was signed, so moving to another branch would make us sign both sides of a fork.
    const isInDoubt = isHeld(
      header.identity,
      head && { ...head, released: forgotten?.released ?? head.released },
    );
    if (head && !same && !isInDoubt) await demandProof(head, signed, proofs);

    const time = head && head.time > signed.time ? head.time : signed.time;
    const note = same && head.time >= signed.time ? (head.note ?? signed.note) : signed.note;
    const next = nextHead(row, { ...signed, time, note, released: header.identity.hold });
    return (
      (await state.commit(header, { heads: new Map([[log.hash, next]]) })) && (same ? 'confirmed' : 'raised')
    );
  });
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

/** Ends every hold, including for logs that are added later. Returns whether there was a hold. */
export async function releaseAll(state: State): Promise<boolean> {
  const { hold } = (await state.read()).header.identity;
  await state.amend((identity) => {
    checkRunning(identity);
    return { ...identity, hold: undefined };
  });
  const held = (await state.use((store) => store.heads())).filter(isHeldAlone);
  for (const { origin } of held) await releaseLog(state, origin, true);
  return hold !== undefined || held.length > 0;
}
