// Ends the hold on a log, either with a checkpoint that we have signed or at the operator's own risk. A held log is
// refused, because its stored tree may not be the last one that we signed.

import { CosignerError, misconfigured } from '../errors.ts';
import { encodeCheckpoint } from '../formats/checkpoint.ts';
import { sameBytes } from '../formats/encoding.ts';
import { quote } from '../formats/text.ts';
import { sameTree, type Tree } from '../merkle/tree.ts';
import { verifyConsistency } from '../merkle/verify.ts';
import { isHeld, isSound, logNamed, orEmpty } from '../state/head.ts';
import { checkRunning } from '../state/identity.ts';
import { retryOnConflict } from '../state/retry.ts';
import type { State } from '../state/state.ts';
import type { Head } from '../store/store.ts';
import type { TrustedHead } from './own-checkpoint.ts';

/** `unexplained` is a tree that was raised although nothing had held its log. */
export type Recovered = 'raised' | 'lowered' | 'unexplained' | 'confirmed' | 'older';

/** Consistency proofs that may lead from a stored size to `tree`. */
export type Proofs = (oldSize: bigint, tree: Tree) => Promise<(readonly Uint8Array[])[]>;

/** Records a checkpoint that we have signed. One that is older than the stored tree proves nothing, so it ends no hold. */
export function recoverLog(state: State, signed: TrustedHead, proofs?: Proofs): Promise<Recovered> {
  const { origin, size, root } = signed;
  const log = logNamed(origin);
  return retryOnConflict<Recovered>(async () => {
    const { header, head: row } = await state.readUnchecked(log, true);
    checkRunning(header.identity);
    const head = row && isSound(row, log) ? row : undefined;
    const isDisputed = row?.hold?.kind === 'disputed';
    const wasHeld = isHeld(header.identity, row);
    const isDamaged = row !== undefined && !head;
    const same = head !== undefined && sameTree(head, signed);
    if (size < (row?.hold?.size ?? 0n)) return 'older';
    if (isDamaged && !wasHeld) checkMatchesDamaged(row, signed);
    // A disputed tree's signature may never have left, so this checkpoint takes its place even if it is no larger.
    if (head && !same && !isDisputed) {
      if (size < head.size) return 'older';
      const rival = `our key has signed two trees of size ${size} for ${quote(origin)}`;
      if (size === head.size && wasHeld) throw new CosignerError('inconsistent', rival);
      // The stored tree of a log that is not held was signed, and must not be left for another branch.
      const fault = size === head.size ? rival : !wasHeld && (await faultOfProofs(head, signed, proofs));
      if (fault) return rememberUnproven(state, signed, fault);
    }

    const time = head && head.time > signed.time ? head.time : signed.time;
    const note = same && head.time >= signed.time ? (head.note ?? signed.note) : signed.note;
    const to = { origin, size, root, time, note, released: header.identity.hold, hold: undefined };
    if ((await state.append(header, [{ kind: 'raised', head: { log, from: row, to } }])) === false)
      return false;
    if (head && size <= head.size) return size < head.size ? 'lowered' : 'confirmed';
    return wasHeld || isDamaged ? 'raised' : 'unexplained';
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

async function faultOfProofs(
  stored: Tree,
  signed: TrustedHead,
  proofs: Proofs | undefined,
): Promise<string | undefined> {
  if (stored.size === 0n) return undefined;
  const offered = (await proofs?.(stored.size, signed)) ?? [];
  if (offered.some((proof) => verifyConsistency(stored, signed, proof))) return undefined;
  const range = `from the stored size ${stored.size} to ${signed.size}`;
  return offered.length > 0
    ? `${quote(signed.origin)}: no proof verifies ${range}`
    : `${quote(signed.origin)}: no recovery holds this log, and no --proof or --tiles leads ${range}`;
}

/** Our cosignature is a forgotten one, as it would be in a request. If that only holds the log, the caller tries again. */
async function rememberUnproven(state: State, signed: TrustedHead, fault: string): Promise<false> {
  await state.remember({ ...signed, isLogSigned: signed.note !== undefined });
  const { header, head } = await state.read(logNamed(signed.origin));
  if (!header.identity.halt && head?.hold) return false;
  const advice = header.identity.halt ? '. The state is now halted: run this again with --accept' : '';
  throw new CosignerError('inconsistent', fault + advice);
}

/** Releases a log at its stored tree. Returns that tree's size, or undefined if the log was not held. */
export async function releaseLog(
  state: State,
  origin: string,
  isKnown: boolean,
): Promise<bigint | undefined> {
  const log = logNamed(origin);
  const step = await state.change(log, ({ header: { identity }, head }) => {
    checkRunning(identity);
    if (!head && !isKnown)
      throw misconfigured(`the log ${quote(origin)} is not known here. See "cosigner logs"`);
    const to = { ...orEmpty(head, origin), released: identity.hold, hold: undefined };
    return isHeld(identity, head) ? { kind: 'released', head: { log, from: head, to } } : undefined;
  });
  return step?.head?.to.size;
}

/**
 * Ends a recovery's hold, also for logs that are added later. A log that is held for a reason of its own must be released
 * by name. Returns whether a hold was ended, and the heads of such logs.
 */
export async function releaseAll(state: State): Promise<{ ended: boolean; held: Head[] }> {
  const step = await state.change(undefined, ({ header: { identity } }) => {
    checkRunning(identity);
    if (identity.hold === undefined) return undefined;
    return { kind: 'released', detail: { all: true }, identity: { ...identity, hold: undefined } };
  });
  return {
    ended: step !== undefined,
    held: (await state.use((store) => store.heads())).filter(({ hold }) => hold),
  };
}
