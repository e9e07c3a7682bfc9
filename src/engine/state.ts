// The store as the engine sees it: nothing comes out of it unchecked, and its failures are ours.

import { CosignerError } from '../errors.ts';
import { encodeCheckpoint, originHash } from '../formats/checkpoint.ts';
import { EMPTY_TREE, sameTree } from '../merkle/tree.ts';
import type { Change, Head, Header, Identity, Store } from '../store/store.ts';
import { checkName, newIdentity } from './identity.ts';

export interface View {
  readonly header: Header;
  readonly head: Head | undefined;
}

export type Writes = Omit<Change, 'basis' | 'writer'>;

/** How often to start again after losing a swap to another process. */
const ATTEMPTS = 50;

export class State {
  readonly name: string;
  readonly #store: Store;

  constructor(store: Store, name: string) {
    this.#store = store;
    this.name = name;
  }

  /** Uses the store. Its errors may quote what was being written, so they go no further than `cause`. */
  async use<T>(action: (store: Store) => Promise<T>): Promise<T> {
    try {
      return await action(this.#store);
    } catch (error) {
      if (error instanceof CosignerError) throw error;
      const said = error instanceof Error ? error.message : String(error);
      const cause = said.replace(/[A-Za-z0-9+/]{80,}={0,2}/g, '…');
      throw new CosignerError('unavailable', 'the store is unavailable', { cause });
    }
  }

  async read(log?: { origin?: string; hash: string }): Promise<View> {
    const { header, head } = await this.use((store) => store.read(log?.hash));
    if (!header)
      throw new CosignerError('unavailable', 'the state is empty. For a new cosigner, run "cosigner init"');
    checkName(header.identity, this.name);
    if (head && log && !isSound(head, log)) {
      throw new CosignerError('held', 'the stored tree of this log is damaged. Run "cosigner doctor"');
    }
    return { header, head };
  }

  /** False if another writer got there first. */
  async commit(basis: Header | undefined, writes: Writes): Promise<boolean> {
    return (await this.use((store) => store.commit({ basis, writer: 'local', ...writes }))) !== undefined;
  }

  /** Changes the identity, and makes one for an empty store. */
  async amend(edit: (identity: Identity) => Identity): Promise<void> {
    await untilSwapped(async () => {
      const { header } = await this.use((store) => store.read());
      const before = header?.identity ?? newIdentity(this.name);
      checkName(before, this.name);
      const after = edit(before);
      if (header && JSON.stringify(after) === JSON.stringify(before)) return true;
      return this.commit(header, { identity: { ...after, revision: before.revision + 1 } });
    });
  }

  close(): Promise<void> {
    return this.use((store) => store.close());
  }
}

/** Repeats an attempt that reads, decides and commits, for as long as it loses the swap and returns false. */
export async function untilSwapped<T>(attempt: () => Promise<T | false>): Promise<T> {
  for (let count = 0; count < ATTEMPTS; count++) {
    const result = await attempt();
    if (result !== false) return result;
  }
  throw new CosignerError('unavailable', 'the store is contended: other processes keep writing first');
}

/** A row must be the one asked for, and agree with its own note. */
function isSound(head: Head, log: { origin?: string; hash: string }): boolean {
  const { origin, size, root, note } = head;
  if (log.origin === undefined ? originHash(origin) !== log.hash : origin !== log.origin) return false;
  if (size < 0n || root.length !== 32 || (size === 0n && !sameTree(head, EMPTY_TREE))) return false;
  return note?.startsWith(encodeCheckpoint({ origin, size, root, extensions: [] })) ?? true;
}
