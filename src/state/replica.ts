// One copy of the journal, the state's store or the ledger's: whose fault its errors are, and whether it is whole.

import { CosignerError, explain } from '../errors.ts';
import { DamagedState, isDamage, NO_STATE, RESTORE } from '../store/format.ts';
import type { Header, JournalStore, Query, Rows } from '../store/store.ts';
import { isSound } from './head.ts';
import { LedgerFault, LOST_LEDGER, missingLedger } from './refusals.ts';

export type Role = 'state' | 'ledger';

/** What a copy really has, beside what its header says. */
export interface Audit {
  readonly revisions: number;
  /** The revision of each head, by its key. */
  readonly heads: Map<string, number>;
  readonly logs: number;
  /** A head is missing or out of date, so nothing may be signed or copied from here. */
  readonly lacksTrees: boolean;
  readonly lacksEntries: boolean;
  /** The hash of the last entry, which is the header's unless one of the two is damaged. */
  readonly hash: string | undefined;
  /** Any row is missing or damaged. */
  readonly isFlawed: boolean;
}

export class Replica {
  readonly role: Role;
  readonly store: JournalStore;

  constructor(role: Role, store: JournalStore) {
    this.role = role;
    this.store = store;
  }

  async use<T>(action: (store: JournalStore) => Promise<T>): Promise<T> {
    try {
      return await action(this.store);
    } catch (error) {
      throw this.fault(error);
    }
  }

  /** A store's error may quote what was being written, so it goes no further than `cause`, and without signatures. */
  fault(error: unknown): CosignerError {
    if (error instanceof CosignerError) return error;
    const said = explain(error).replace(/[A-Za-z0-9+/]{80,}={0,2}/g, '…');
    const cause = isDamage(error) ? new DamagedState(`${said}. Run "cosigner doctor"`) : said;
    return this.role === 'ledger'
      ? new LedgerFault('unavailable', 'the ledger is unavailable', { cause })
      : new CosignerError('unavailable', 'the store is unavailable', { cause });
  }

  read(query: Query = {}): Promise<Rows> {
    return this.use((store) => store.read(query));
  }

  /** Throws if the store is empty. */
  async header(): Promise<Header> {
    const { header } = await this.read();
    if (!header) throw this.empty();
    return header;
  }

  /**
   * Compares the rows with the header's counts, and throws if the store is corrupt. A stale -wal file beside a restored
   * database, or a restore of only some tables, leaves rows that do not add up.
   */
  audit(): Promise<Audit> {
    return this.use((store) =>
      store.snapshot(async (snapshot) => {
        const { header, old } = await snapshot.read({});
        const { index = 0, horizon = 0 } = header ?? {};
        const { damage, logs, entries } = await snapshot.audit(horizon);
        if (damage !== undefined)
          throw this.damaged(
            `it is corrupt (${damage.replace(/\s+/g, ' ').slice(0, 120)})`,
            new DamagedState('corrupt'),
          );
        let [revisions, areSound] = [0, true];
        const each = new Map<string, number>();
        for await (const { heads } of snapshot.pages('trees')) {
          for (const [hash, head] of heads ?? []) {
            revisions += head.revision;
            each.set(hash, head.revision);
            areSound &&= isSound(head, { hash });
          }
        }
        const last = (await snapshot.read({ entries: [index] })).entries.get(index);
        const lacksEntries = entries !== index - horizon || last?.hash !== header?.hash;
        const lacksTrees = revisions !== ((header ?? old)?.revisions ?? 0);
        const isFlawed = lacksTrees || lacksEntries || !areSound || logs !== (header?.logs ?? logs);
        return { revisions, heads: each, logs, lacksTrees, lacksEntries, hash: last?.hash, isFlawed };
      }),
    );
  }

  damaged(reason = 'some of its trees are missing or out of date', cause?: Error): CosignerError {
    const details = cause ? { cause } : {};
    return this.role === 'state'
      ? new CosignerError('held', `this state signs nothing: ${reason}. ${RESTORE}`, details)
      : new LedgerFault('held', `the ledger is damaged: ${reason}. ${LOST_LEDGER}`, details);
  }

  empty(): CosignerError {
    return this.role === 'ledger'
      ? missingLedger('it is empty')
      : new CosignerError('unavailable', `the state is empty. ${NO_STATE}`);
  }
}
