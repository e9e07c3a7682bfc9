// The ledger's rules, as pure functions: when the state and the ledger differ, which one is right?
//
// The ledger is a second store with the state's identity, heads and learnt logs. Each commit goes to the state and
// then to the ledger, and no signature leaves before both hold it. So when one of the two goes back, the other still
// has all that was signed. The functions here treat both alike: each gives what `own` should take from `other`.

import { CosignerError, misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { sameTree } from '../merkle/tree.ts';
import type { Head, Header, Identity } from '../store/store.ts';
import { CONFLICT, isHeldAlone, isSound, type LogName, sameHead } from './head.ts';
import { ledgerOf } from './identity.ts';

export interface View {
  readonly header: Header;
  readonly head: Head | undefined;
}

/** Positive if `other` has replaced `own` in a recovery or a move, negative the other way round, and otherwise 0. */
function descent(own: Identity, other: Identity): number {
  if (own.id === other.id) return 0;
  return Number(other.formerIds.includes(own.id)) - Number(own.formerIds.includes(other.id));
}

export function isRelated(own: Identity, other: Identity): boolean {
  return own.id === other.id ? own.name === other.name : descent(own, other) !== 0;
}

/** The head that should replace the one in `own`, or undefined if that one stays. */
export function mergeHead(own: View, other: View, log: LogName): Head | undefined {
  const [mine, theirs] = [own.head, other.head];
  if (!theirs || !isSound(theirs, log) || sameHead(mine, theirs)) return undefined;
  if (!mine) return theirs;
  const revision = Math.max(mine.revision, theirs.revision) + 1;
  // A damaged head with the higher revision may have had a later tree, which nothing else remembers.
  if (!isSound(mine, log))
    return mine.revision > theirs.revision ? { ...theirs, revision, released: CONFLICT } : theirs;

  // The revision decides, and not the size: a larger tree may be a fork whose signature never left. Revisions
  // compare only under one id, because a state that is recovered from nothing counts them anew.
  const order = descent(own.header.identity, other.header.identity) || theirs.revision - mine.revision;
  const [newer, older] = order < 0 ? [mine, theirs] : [theirs, mine];
  const time = mine.time > theirs.time ? mine.time : theirs.time;
  // Once a conflict has been marked, a later write may replace the tree by another of the same size.
  const explained = [mine, theirs].some(({ released }) => released === CONFLICT);
  if (
    !sameTree(mine, theirs) &&
    (order === 0 || newer.size < older.size || (newer.size === older.size && !explained))
  )
    return { ...(mine.size > theirs.size ? mine : theirs), time, revision, released: CONFLICT };
  if (order !== 0) return order > 0 ? theirs : undefined;

  // One tree was written twice under one revision. The later signature wins, and so does any hold.
  const agreed = mine.released === theirs.released ? mine.released : undefined;
  const released = [mine, theirs].find(isHeldAlone)?.released ?? agreed;
  return { ...(mine.time > theirs.time ? mine : theirs), revision, released };
}

/** The identity that should replace `own`, or undefined if that one stays. The two must be related. */
export function mergeIdentity(own: Identity, other: Identity): Identity | undefined {
  // A copy from before there was a ledger is older whatever its revision. Release 1.0.0 may have halted it since.
  const upgraded = Number(other.ledger !== undefined) - Number(own.ledger !== undefined);
  const order = descent(own, other) || upgraded || other.revision - own.revision;
  if (order !== 0) return order > 0 ? other : undefined;
  if (JSON.stringify(own) === JSON.stringify(other)) return undefined;
  // Each copy was changed apart from the other. Whatever stops signing in either one stays.
  const awaited = Object.entries(own.keys).filter(([, key]) => key.awaited);
  const disabled = Object.entries(own.disabledLogs ?? {}).filter(([, isDisabled]) => isDisabled);
  return {
    ...own,
    revision: own.revision + 1,
    keys: { ...own.keys, ...other.keys, ...Object.fromEntries(awaited) },
    disabledLogs: other.disabledLogs
      ? { ...own.disabledLogs, ...other.disabledLogs, ...Object.fromEntries(disabled) }
      : own.disabledLogs,
    anchored: own.anchored ?? other.anchored,
    halt: own.halt ?? other.halt,
    movedTo: own.movedTo ?? other.movedTo,
    hold: own.hold ?? other.hold,
  };
}

/** Throws unless this is a ledger of this state, now or once. */
export function checkRelated(state: Identity, { identity, ledgerId }: Header): void {
  if (ledgerId === undefined)
    throw misconfigured('"ledger" names a state or a backup. A ledger needs a place of its own');
  if (!isRelated(state, identity)) {
    throw misconfigured(
      `the ledger belongs to another state, of ${quote(identity.name)}. Name this state's own in "ledger"`,
    );
  }
}

/** Throws unless the later of the two identities names this ledger. Any other ledger lacks what was signed since. */
export function checkLedger(state: Identity, ledger: Header): void {
  checkRelated(state, ledger);
  const named = ledgerOf(mergeIdentity(state, ledger.identity) ?? state);
  if (named && named.id === ledger.ledgerId) return;
  throw new CosignerError(
    'held',
    'this ledger is not the one that the state uses now. Correct "ledger", and restart',
    {
      cause: named?.place === undefined ? 'the state names no other place' : `its ledger is ${named.place}`,
    },
  );
}
