// How formats 1 and 2 decided between a state and its ledger. Only an upgrade loads this folder.
//
// Those formats kept only the latest values. Each head and the identity had a revision, and each process counted its
// commits under the random name of a run.

import type { Header, Identity, OldHeader, Progress } from '../compat/store.ts';
import { misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { sameTree } from '../merkle/tree.ts';
import { isSound } from '../state/head.ts';
import { LedgerFault, NAMES_NO_LEDGER } from '../state/refusals.ts';
import type { Halt, Head } from '../store/store.ts';

export const BACKUP = 'it is a backup';
const UNFINISHED = 'it is an unfinished copy';
const CONFLICT = 'conflict';

/** Positive if `other` has replaced `own` in a recovery or a move, negative the other way round, and otherwise 0. */
function descent(own: Identity, other: Identity): number {
  if (own.id === other.id) return 0;
  return Number(other.formerIds.includes(own.id)) - Number(own.formerIds.includes(other.id));
}

function isRelated(own: Identity, other: Identity): boolean {
  return own.id === other.id ? own.name === other.name : descent(own, other) !== 0;
}

export function laterIdentity(own: Identity, other: Identity): Identity {
  // A copy from before there was a ledger is older whatever its revision. The first release may have halted it since.
  const upgraded = Number(other.ledger !== undefined) - Number(own.ledger !== undefined);
  const order = descent(own, other) || upgraded || other.revision - own.revision;
  if (order !== 0) return order > 0 ? other : own;
  // Each copy may have been changed apart from the other. Whatever stops signing in either one stays.
  const awaited = Object.entries(own.keys).filter(([, key]) => key.awaited);
  const disabled = Object.entries(own.disabledLogs ?? {}).filter(([, isDisabled]) => isDisabled);
  return {
    ...own,
    keys: { ...own.keys, ...other.keys, ...Object.fromEntries(awaited) },
    disabledLogs: { ...own.disabledLogs, ...other.disabledLogs, ...Object.fromEntries(disabled) },
    anchored: own.anchored ?? other.anchored,
    halt: own.halt ?? other.halt,
    movedTo: own.movedTo ?? other.movedTo,
    hold: own.hold ?? other.hold,
  };
}

/** Whether this is the state's ledger. Throws if it is not, although the state or that ledger names one. */
export function isOldLedger(state: Identity, { identity, ledgerId }: Header): boolean {
  const isNamed = typeof state.ledger === 'object';
  if (ledgerId === undefined || !isRelated(state, identity)) {
    if (!isNamed) return false;
    throw misconfigured(
      ledgerId === undefined
        ? NAMES_NO_LEDGER
        : `the ledger belongs to another state, of ${quote(identity.name)}. Name this state's own in "ledger"`,
    );
  }
  const later = laterIdentity(state, identity);
  const { ledger } = later;
  // None is named while a recovery, a move or the upgrade to format 2 is unfinished.
  if (ledger === undefined || (ledger !== 'none' && ledger.id === ledgerId)) return true;
  if (state.ledger === 'none' && ledger === 'none') return false;
  const cause =
    ledger === 'none' || ledger.place === undefined
      ? 'the state names no other place'
      : `its ledger is ${ledger.place}`;
  throw new LedgerFault(
    'held',
    'this ledger is not the one that the state uses now. Correct "ledger", and restart',
    { cause },
  );
}

/** How many commits of each run a copy contains. `role` is the name under which it counted all of them together. */
export function countsOf(header: OldHeader, role: string): Progress {
  const { progress, runs = {} } = header;
  const counts = { ...progress, ...commitOf(header) };
  // A restore of some tables only can leave a later table of runs, which claims commits that are gone.
  if ((runs[role] ?? 0) > (counts[role] ?? 0)) return counts;
  return highest(counts, runs);
}

export function highest(one: Progress, other: Progress): Progress {
  const counts = { ...one };
  for (const [run, count] of Object.entries(other)) counts[run] = Math.max(count, counts[run] ?? 0);
  return counts;
}

/** Names a copy's latest commit. Format 1, and a store without runs, have only the writers' counts. */
export function commitOf({ latest, progress, runs }: OldHeader): Progress {
  return latest && runs ? { [latest.run]: latest.count } : progress;
}

export function haltOf({ halt, movedTo }: Identity): Halt | undefined {
  if (movedTo !== undefined) return { kind: 'moved', to: movedTo };
  if (halt === undefined || halt === BACKUP) return undefined;
  return halt.startsWith(UNFINISHED) ? { kind: 'arriving' } : { kind: 'inherited', finding: halt };
}

/** Turns the marks that format 2 kept in `released` into a hold. A conflict did not record the smaller size. */
export function withoutMarks(head: Head): Head {
  const [, size, rest] = /^forgotten (\d+) (.*)$/.exec(head.released ?? '') ?? [];
  const released = (rest ?? head.released) || undefined;
  if (size !== undefined)
    return {
      ...head,
      released: released === CONFLICT ? undefined : released,
      hold: { kind: 'forgotten', size: BigInt(size) },
    };
  return released === CONFLICT
    ? { ...head, released: undefined, hold: { kind: 'disputed', size: 0n } }
    : head;
}

/** What the state's head and the ledger's come to. Where they conflict, it is the ledger's tree, and the log is held. */
export function mergeHeads(
  hash: string,
  mine: Head | undefined,
  theirs: Head,
  { state, ledger }: { state: Identity; ledger: Identity },
): Head {
  if (!mine) return theirs;
  const time = mine.time > theirs.time ? mine.time : theirs.time;
  const revision = Math.max(mine.revision, theirs.revision);
  const forgotten = [mine, theirs].find(({ hold }) => hold?.kind === 'forgotten')?.hold;
  const disputed = (head: Head, size: bigint): Head => {
    return {
      ...head,
      time,
      revision: revision + 1,
      released: undefined,
      hold: forgotten ?? { kind: 'disputed', size },
    };
  };
  const [sound, other] = isSound(theirs, { hash }) ? [theirs, mine] : [mine, theirs];
  // A damaged head with the higher revision may have had a later tree, which nothing else remembers.
  if (!isSound(other, { hash })) return other.revision > sound.revision ? disputed(sound, sound.size) : sound;

  // The revision decides, and not the size. Revisions compare only under one id, because a recovery may count anew.
  const order = descent(state, ledger) || theirs.revision - mine.revision;
  const [newer, older] = order < 0 ? [mine, theirs] : [theirs, mine];
  const isExplained = [mine, theirs].some(({ hold }) => hold?.kind === 'disputed');
  if (
    !sameTree(mine, theirs) &&
    (order === 0 || newer.size < older.size || (newer.size === older.size && !isExplained))
  )
    return disputed(theirs, mine.size < theirs.size ? mine.size : theirs.size);
  if (order !== 0) return newer;
  // One tree was written twice under one revision. The later signature wins, and so does any hold.
  const released = mine.released === theirs.released ? mine.released : undefined;
  return {
    ...(mine.time > theirs.time ? mine : theirs),
    released,
    hold: forgotten ?? mine.hold ?? theirs.hold,
  };
}
