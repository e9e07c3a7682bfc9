// Supplies the ledger for `createCosigner`, whose caller passes in stores instead of a config.

import { checkName } from '../state/identity.ts';
import { checkLedger } from '../state/ledger.ts';
import { seed } from '../state/repair.ts';
import { Replica } from '../state/replica.ts';
import type { LedgerSource } from '../state/replicas.ts';
import type { State } from '../state/state.ts';
import type { Store } from '../store/store.ts';
import { rememberedPlace } from './ledger-place.ts';
import { findStore } from './stores.ts';

/**
 * Without a store, the ledger is opened where the state remembers it. A program that was written before there were
 * ledgers then keeps working on a state that the command has given one.
 */
export function givenLedger(store: Store | undefined, state: Store): LedgerSource {
  let opened = store;
  return {
    async find(identity) {
      const place = rememberedPlace(identity, state.path);
      if (place !== undefined) opened ??= await findStore(place);
      return opened;
    },
    make: () => Promise.resolve(store && { store }),
    close: async () => opened?.close(),
  };
}

/** An empty store beside a ledger that is in use has lost its state. Its first read then brings back every tree. */
export async function restoreIfEmpty(state: State, store: Store): Promise<void> {
  if (await state.replicas.state.header()) return;
  const header = await new Replica('ledger', store).header();
  if (!header) return;
  checkName(header.identity, state.name);
  checkLedger(header.identity, header);
  await seed(header, state.replicas.state);
}
