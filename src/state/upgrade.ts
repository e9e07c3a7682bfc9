// Giving a state its ledger, which is also the whole upgrade from format 1.
//
// The stores change their tables in the first commit, and keep the counts that an anchor of format 1 names. What is
// left is the ledger. The state names it only once it is full, so after a kill the next start simply does it again.

import { misconfigured } from '../errors.ts';
import type { Header, LedgerName, Store } from '../store/store.ts';
import type { Anchor } from './anchor.ts';
import { randomId } from './identity.ts';
import { checkLedger, checkRelated, mergeIdentity } from './ledger.ts';
import { catchUp, seed } from './repair.ts';
import { Replica } from './replica.ts';
import type { State } from './state.ts';

/** Does nothing to a state that has a ledger, or is known to have none. */
export async function upgrade(state: State, anchor: Anchor | undefined, join = false): Promise<void> {
  const { identity } = (await state.read()).header;
  if (typeof identity.ledger === 'object') return;
  // The comparison comes first, so that no ledger is ever made from a restored state.
  if (identity.ledger === undefined) await anchor?.check(join);
  const made = await state.replicas.source?.make(identity);
  if (made === undefined) return;
  const ledger = made === 'none' ? made : await fillLedger(state.replicas.state, made);
  await state.amend((now) =>
    now.id === identity.id && now.ledger === identity.ledger ? { ...now, ledger } : now,
  );
  await state.read();
}

/**
 * Fills a store with all that the state has, and gives the name by which the state can then use it as its ledger.
 * A ledger that is there already first repairs the state, and keeps its id and all its trees.
 */
export async function fillLedger(
  state: Replica,
  { store, ...place }: { store: Store } & Omit<LedgerName, 'id'>,
): Promise<LedgerName> {
  if (!store.repair || !store.runs)
    throw misconfigured('ledger: this store has no "repair" and "runs" methods');
  const ledger = new Replica('ledger', store);
  const own = (await state.read()).header;
  await seed(own, ledger, randomId());
  const { header } = await ledger.read();
  checkFillable(own, header);
  await catchUp(ledger, state, false);
  await catchUp(state, ledger);
  return { id: header.ledgerId as string, ...place };
}

/** Throws unless this ledger may serve this state. One that was retired after this copy was made may not. */
function checkFillable({ identity }: Header, ledger: Header): void {
  checkRelated(identity, ledger);
  if (mergeIdentity(identity, ledger.identity)?.ledger !== undefined) checkLedger(identity, ledger);
}
