// The checks that a state must pass before a process signs from it, and how a state gets a new ledger.

import { misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import type { Header, Identity, JournalStore, LedgerName } from '../store/store.ts';
import type { Anchor } from './anchor.ts';
import { isLedgerOf } from './compare.ts';
import { copy, type Top } from './copy.ts';
import {
  checkRunning,
  descendsFrom,
  hasSigned,
  isRelated,
  knowsLedgerOf,
  ledgerLabel,
  ledgerOf,
  needsLedger,
  withLedger,
} from './identity.ts';
import { contains, positionOf } from './journal.ts';
import { NAMES_NO_LEDGER, wrongLedger } from './refusals.ts';
import { Replica } from './replica.ts';
import { retryOnConflict } from './retry.ts';
import type { State } from './state.ts';

/** The first read audits both copies, and repairs either from the other. With `join`, having no anchor yet is no fault. */
export async function checkState(
  { state, anchor }: { readonly state: State; readonly anchor: Anchor },
  { join = false } = {},
): Promise<void> {
  const { identity } = (await state.read()).header;
  checkRunning(identity);
  if (!needsLedger(identity)) {
    // The comparison comes first, so that no ledger is ever made from a restored state.
    if (identity.ledger !== 'none') await anchor.check(join);
    const made = await state.replicas.source?.make(identity);
    if (made) await giveLedger(state, made);
  }
  await anchor.open({ join });
}

/**
 * Gives a ledger to a state that has none. The entry that names it goes to the state first, which then signs nothing
 * until a second entry says that the ledger is filled. After a kill, the next start goes on from there.
 */
export async function giveLedger(
  state: State,
  made: ({ store: JournalStore } & LedgerName) | 'none',
): Promise<void> {
  const { store, ...name } = made === 'none' ? { store: undefined } : made;
  const ledger: Identity['ledger'] = store ? { ...name, unfilled: true } : 'none';
  const target = store && new Replica('ledger', store);
  const isNamed = (identity: Identity): boolean => JSON.stringify(identity.ledger) === JSON.stringify(ledger);
  const { header } = await state.read();
  if (target && !isNamed(header.identity) && !needsLedger(header.identity))
    await checkFillable(state.replicas.state, header, await target.read());
  await state.amend(
    'ledger',
    (now) => (needsLedger(now) || isNamed(now) ? now : withLedger(now, ledger)),
    placeOf(ledger),
  );
  if (!target) return;
  const named = (await state.read()).header.identity;
  if (!isNamed(named)) return;
  await fillLedger(state.replicas.state, target);
  const isFilled = (now: Identity): boolean => isNamed(now) && knowsLedgerOf(now, named);
  // The process may have been given no ledger yet, or one that has just been replaced.
  state.replicas.useLedger(target.store);
  await state.amend('ledger', (now) => (isFilled(now) ? { ...now, ledger: name } : now), { filled: true });
}

/** What an entry says of the ledger that it names. */
export function placeOf(ledger: Identity['ledger']): { place: string } {
  return { place: ledger === 'none' ? ledger : (ledgerOf({ ledger })?.place ?? "a program's own store") };
}

/** Copies a journal to the ledger that its latest such entry names, unless that has been done. */
export async function fillLedger(from: Replica, to: Replica): Promise<void> {
  await retryOnConflict(async () => {
    const target = await to.read();
    const source = await from.header();
    if (target.header && isLedgerOf(source.identity, target.header)) return true;
    await checkFillable(from, source, target);
    const label = ledgerLabel(source.identity);
    return copy(from, to, { source, target, label, isWhole: true, acceptsDamage: true });
  });
}

/** Throws unless the place is empty, or has a ledger that the source contains or has replaced. */
export async function checkFillable(from: Replica, source: Header, { header, old }: Top): Promise<void> {
  const { identity } = source;
  const there = (header ?? old)?.identity;
  if (!there) return;
  if (header ? header.label?.kind !== 'ledger' : old?.ledgerId === undefined)
    throw misconfigured(NAMES_NO_LEDGER);
  const isExcused = identity.formerIds.some(({ id, excused }) => excused && id === there.id);
  const isUnused =
    there.id !== identity.id &&
    descendsFrom(identity, there.id) &&
    !(header ? hasSigned(header) : old?.revisions);
  // A move that an earlier release began left the two ends with journals of their own.
  const halt = header?.identity.halt;
  if (isExcused || isUnused || (halt?.kind === 'moved' && halt.to === identity.id)) return;
  if (header && contains(await from.read({ entries: [header.index] }), positionOf(header))) return;
  if (header && (!isRelated(identity, header.identity) || knowsLedgerOf(identity, header.identity)))
    throw wrongLedger(identity, header);
  throw misconfigured(
    `another ledger of ${quote(there.name)} is in that place, and nothing overwrites it. Name an empty place, or move it away`,
  );
}
