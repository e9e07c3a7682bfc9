// Moves a state from one store into another, in an order that never lets both sign.

import { misconfigured } from '../errors.ts';
import { checkName, checkRunning, hasSigned, ledgerOf, successor } from '../state/identity.ts';
import { retireLedger } from '../state/repair.ts';
import { Replica } from '../state/replica.ts';
import type { State } from '../state/state.ts';
import type { Header, Identity } from '../store/store.ts';
import { copyContents, interference, write } from './copy.ts';

const UNFINISHED = 'it is an unfinished copy, which "cosigner state import" finishes when run again';

/** Throws unless `source` may move into `target`. Returns how far an earlier attempt got. */
export function checkMove(source: Identity, target: Header | undefined): 'marked' | 'copied' | undefined {
  const { identity } = target ?? {};
  if (identity && source.movedTo === identity.id) {
    if (identity.halt === UNFINISHED) return 'marked';
    if (identity.halt === undefined && !identity.anchored) return 'copied';
    throw misconfigured('that state has been moved into the state of this config already');
  }
  checkRunning(source);
  if (!target || !identity) return undefined;
  checkName(identity, source.name);
  if (target.ledgerId !== undefined) throw misconfigured('"state" names a ledger. Name a new state');
  if (identity.id === source.id)
    throw misconfigured('that is the state of this config, or a copy of it. Name a new one in "state"');
  const isAncestor = identity.movedTo !== undefined && source.formerIds.includes(identity.id);
  if (isAncestor || isUnfinishedCopy(source, identity) || !hasSigned(target)) return undefined;
  throw misconfigured(
    'the state of this config has signed, and an import overwrites nothing. Name a new one in "state"',
  );
}

function isUnfinishedCopy(source: Identity, target: Identity): boolean {
  return target.halt === UNFINISHED && target.formerIds.includes(source.id);
}

/** The identity that the copy gets. It has no ledger and no anchor yet, and is halted until it has every tree. */
export function copyIdentity(source: Identity, old: Identity | undefined): Identity {
  // A concurrent import may be about to mark the source with the unfinished copy's id, so that id is kept.
  const named =
    old && isUnfinishedCopy(source, old)
      ? { ...source, id: old.id, formerIds: old.formerIds, continues: old.continues }
      : successor(source, old ? [old.id, ...old.formerIds] : []);
  return {
    ...named,
    revision: (old?.revision ?? 0) + 1,
    anchored: undefined,
    ledger: undefined,
    halt: UNFINISHED,
  };
}

/**
 * The source is marked before its trees are read. After a failure at any step, running this again finishes the move.
 * Returns the number of trees moved.
 */
export async function moveState(from: State, to: Replica): Promise<number> {
  const source = (await from.read()).header.identity;
  let header = await to.header();
  const reached = checkMove(source, header);
  if (reached === 'copied') return (await from.use((store) => store.heads())).length;
  if (!reached || !header) {
    const identity = copyIdentity(source, header?.identity);
    header = await write(to, header, { identity });
    await from.amend((now) => {
      if (now.id !== source.id || now.revision !== source.revision) throw interference();
      return { ...now, halt: 'it has been moved', movedTo: identity.id };
    });
  }
  await retireSourceLedger(from);
  const trees = await copyContents(from, to, header);
  const { identity } = header;
  if ((await from.read()).header.identity.movedTo !== identity.id) throw interference();
  await write(to, header, { identity: { ...identity, revision: identity.revision + 1, halt: undefined } });
  return trees;
}

async function retireSourceLedger({ replicas }: State): Promise<void> {
  const { identity } = (await replicas.state.read()).header;
  const store = ledgerOf(identity) && (await replicas.source?.find(identity));
  if (!store) return;
  const ledger = new Replica('ledger', store);
  // Another id means that an earlier try has already given this ledger to the copy.
  if ((await ledger.read()).header.identity.id !== identity.id) return;
  await retireLedger(replicas.state, ledger);
}
