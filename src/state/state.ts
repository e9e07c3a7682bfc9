// What we have signed, kept in two copies that repair each other: the state's store, and its ledger if it has one.
//
// A read gives a head only once both copies hold it, and a commit succeeds only once both hold it.

import { CosignerError } from '../errors.ts';
import { type Header, type Identity, isCommit, type Store } from '../store/store.ts';
import { isSound, type LogName, sameHead } from './head.ts';
import { checkName, ledgerOf, newIdentity } from './identity.ts';
import type { View } from './ledger.ts';
import { type LedgerSource, type StateEvent, Replicas } from './replicas.ts';
import type { Writes } from './replica.ts';
import { untilSwapped } from './retry.ts';

export interface StateOptions {
  readonly ledger?: LedgerSource | undefined;
  readonly onEvent?: ((event: StateEvent) => void) | undefined;
}

export class State {
  readonly name: string;
  readonly replicas: Replicas;

  constructor(store: Store, name: string, options: StateOptions = {}) {
    this.name = name;
    this.replicas = new Replicas(store, name, options);
  }

  /** Uses the state's own store, for what the ledger's rules do not cover: lists of rows, and evidence. */
  use<T>(action: (store: Store) => Promise<T>): Promise<T> {
    return this.replicas.state.use(action);
  }

  async read(log?: LogName): Promise<View> {
    const view = await this.readUnchecked(log);
    if (view.head && log && !isSound(view.head, log)) {
      throw new CosignerError('held', 'the stored tree of this log is damaged. Run "cosigner doctor"');
    }
    return view;
  }

  /** Its head may be damaged, if neither copy has a sound one. */
  readUnchecked(log?: LogName): Promise<View> {
    const { replicas } = this;
    return untilSwapped(async () => {
      await replicas.synchronize();
      const [own, other] = await Promise.all([
        replicas.state.read(log?.hash),
        replicas.ledger?.read(log?.hash),
      ]);
      const { identity } = own.header;
      checkName(identity, this.name);
      // The source of a move signs nothing, and its ledger may belong to the copy by now.
      if (identity.movedTo !== undefined) return own;
      if (!isPaired(identity, other?.header)) replicas.doubt();
      if (replicas.inDoubt) return false;
      if (!log || !other || sameHead(own.head, other.head)) return own;
      await replicas.synchronizeHead(log);
      // Without a sound head in either copy there is nothing to repair from, and the log stays refused.
      const heads = [own.head, other.head].filter((head) => head !== undefined);
      return heads.every((head) => !isSound(head, log)) && { header: own.header, head: heads[0] };
    });
  }

  /** The new header, once both copies hold the writes. False if another writer got there first. */
  async commit(basis: Header | undefined, writes: Writes): Promise<Header | false> {
    const { replicas } = this;
    if (!basis) return replicas.state.commit(basis, writes);
    await replicas.synchronize();
    const { ledger, doubts } = replicas;
    const header = await replicas.state.commit(basis, writes);
    if (!header || !(isCommit(writes) || writes.logs)) return header;
    const { identity, heads, logs } = writes;
    const isInLedger = !ledger || (await ledger.commit(basis, { identity, heads, logs }));
    if (isInLedger && doubts === replicas.doubts) return header;

    // A reader may have copied our writes to the ledger before we did, or a copy may have gone back meanwhile.
    if (!isInLedger && (logs || heads?.size !== 1)) replicas.doubt();
    await replicas.synchronize();
    for (const [hash, head] of heads ?? []) {
      if (!sameHead((await this.readUnchecked({ hash })).head, head)) return false;
    }
    return header;
  }

  /** Changes the identity, and makes one for an empty store. */
  async amend(edit: (identity: Identity) => Identity): Promise<void> {
    await untilSwapped(async () => {
      const header = (await this.replicas.state.header()) && (await this.read()).header;
      const before = header?.identity ?? newIdentity(this.name);
      const after = edit(before);
      if (header && JSON.stringify(after) === JSON.stringify(before)) return true;
      return this.commit(header, { identity: { ...after, revision: before.revision + 1 } });
    });
  }

  /** Writes a finding into the state, where it stops every process. A recovery since then is left alone. */
  halt({ id }: Identity, finding: string): Promise<void> {
    return this.amend((identity) =>
      identity.id === id ? { ...identity, halt: identity.halt ?? finding } : identity,
    );
  }

  /** Throws if either copy is failing. After a failed commit, only a write shows that it has healed. */
  async probe(): Promise<void> {
    await untilSwapped(async () => {
      const { header } = await this.read();
      const { identity } = header;
      const { state, ledger } = this.replicas;
      if (!state.unwritable && !ledger?.unwritable) return true;
      return this.commit(header, { identity: { ...identity, revision: identity.revision + 1 } });
    });
  }

  close(): Promise<void> {
    return this.replicas.close();
  }
}

/** Whether this is the ledger that the state names, or rightly none, and the two agree on whether to sign. */
function isPaired(state: Identity, ledger: Header | undefined): boolean {
  if (!ledger) return ledgerOf(state) === undefined;
  const { id, revision, halt, hold } = ledger.identity;
  const agrees = id === state.id && revision === state.revision && halt === state.halt && hold === state.hold;
  return agrees && ledgerOf(state)?.id === ledger.ledgerId;
}
