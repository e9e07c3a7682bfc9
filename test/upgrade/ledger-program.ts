// This program was written for the release of format 2. It is only type-checked.

import type { Store as ReleasedStore } from 'release';
import { type Cosigner, createCosigner, memoryStore, type Store } from 'tlog-cosigner';

export const open = (store: ReleasedStore, ledger: ReleasedStore): Promise<Cosigner> =>
  createCosigner({ name: 'witness.example/w1', keys: [], store, ledger, logs: [] });

const inner = memoryStore();

export const ledger: Required<Pick<Store, 'repair' | 'runs'>> = {
  repair: async (repair) => (repair.dropsRuns ? undefined : inner.repair?.({ ...repair, ledgerId: 'mine' })),
  runs: async (names) => (await inner.runs?.(names)) ?? {},
};
