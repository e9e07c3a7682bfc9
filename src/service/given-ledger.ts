// Supplies the ledger for `createCosigner`, whose caller passes in stores instead of a config.

import { CosignerError } from '../errors.ts';
import type { Vkey } from '../formats/vkey.ts';
import { readRecords } from '../state/anchor-record.ts';
import { isLiveLedger } from '../state/compare.ts';
import { copy } from '../state/copy.ts';
import { checkName } from '../state/identity.ts';
import type { LedgerSource } from '../state/options.ts';
import { wrongLedger } from '../state/refusals.ts';
import type { State } from '../state/state.ts';
import type { AnchorPlace } from '../store/anchor.ts';
import type { JournalStore } from '../store/store.ts';
import { rememberedPlace } from './ledger-place.ts';
import { upgrade } from './open.ts';
import { findStore } from './stores.ts';

/**
 * Without a store, the ledger is opened where the state remembers it. A program that was written before there were
 * ledgers then keeps working on a state that the command has given one.
 */
export function givenLedger(store: JournalStore | undefined, state: JournalStore): LedgerSource {
  let opened = store;
  return {
    async find(identity) {
      const place = rememberedPlace(identity, state.path);
      if (place !== undefined) opened ??= await findStore(place);
      return opened;
    },
    make: ({ ledger }) => {
      const unfilled = typeof ledger === 'object' ? { place: ledger.place, relative: ledger.relative } : {};
      return Promise.resolve(store && { store, ...unfilled });
    },
    close: async () => opened?.close(),
  };
}

/** An empty store gets its first entry, unless a ledger or the anchor shows that it has lost its state. */
export async function restoreIfEmpty(
  state: State,
  keys: readonly Vkey[],
  places: readonly AnchorPlace[],
): Promise<void> {
  const { replicas } = state;
  const target = await replicas.state.read();
  if (target.header ?? target.old) return;
  const ledger = await replicas.findLedger({});
  while ((await ledger?.read())?.old && (await upgrade(replicas)));
  const source = (await ledger?.read())?.header;
  if (ledger && source) {
    checkName(source.identity, state.name);
    if (!isLiveLedger(source)) throw wrongLedger(source.identity, source);
    const heads = await copy(ledger, replicas.state, { source, target });
    if (heads !== false) replicas.report({ kind: 'repair', copy: 'state', heads });
    return;
  }
  if ((await readRecords(places, keys)).some(({ isOurs }) => isOurs))
    throw new CosignerError(
      'held',
      'the store is empty, and the anchor shows that a key has been used with another',
    );
  await state.create();
}
