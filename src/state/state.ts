// The store as the engine sees it: nothing comes out of it unchecked, and its failures are ours.

import { CosignerError } from '../errors.ts';
import { encodeCheckpoint, originHash } from '../formats/checkpoint.ts';
import { EMPTY_TREE, sameTree } from '../merkle/tree.ts';
import { type Change, type Head, type Header, type Identity, isBehind, type Store } from '../store/store.ts';
import { checkName, haltedError, newIdentity } from './identity.ts';

export interface View {
  readonly header: Header;
  readonly head: Head | undefined;
}

export type Writes = Omit<Change, 'basis' | 'writer'>;

/** How often to start again after losing a swap to another process. */
const ATTEMPTS = 50;

export class State {
  readonly name: string;
  /** The name under which our commits are counted. An anchor gives each instance its own. */
  writer = 'local';
  readonly #store: Store;
  /** The furthest header that this process has seen. It decides nothing but that the state has gone back. */
  #floor: Header | undefined;
  #unwritable = false;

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
    const view = await this.readUnchecked(log?.hash);
    if (view.head && log && !isSound(view.head, log)) {
      throw new CosignerError('held', 'the stored tree of this log is damaged. Run "cosigner doctor"');
    }
    return view;
  }

  /** Its head may be damaged. */
  async readUnchecked(hash?: string): Promise<View> {
    const floor = this.#floor;
    const { header, head } = await this.use((store) => store.read(hash));
    if (!header)
      throw new CosignerError('unavailable', 'the state is empty. For a new cosigner, run "cosigner init"');
    checkName(header.identity, this.name);
    if (floor && !follows(header, floor)) {
      const finding = 'it went back while it was in use';
      await this.halt(header.identity, finding);
      throw haltedError(finding);
    }
    this.#raiseFloor(header);
    return { header, head };
  }

  /** The new header, or false if another writer got there first. */
  async commit(basis: Header | undefined, writes: Writes): Promise<Header | false> {
    try {
      const header = await this.use((store) => store.commit({ basis, writer: this.writer, ...writes }));
      if (!header) return false;
      this.#raiseFloor(header);
      this.#unwritable = false;
      return header;
    } catch (error) {
      this.#unwritable = true;
      throw error;
    }
  }

  /** Throws if the store is unwell. After a failed commit, only a write shows that it has healed. */
  async probe(): Promise<void> {
    await untilSwapped(async () => {
      const { header } = await this.read();
      const { identity } = header;
      return (
        !this.#unwritable ||
        this.commit(header, { identity: { ...identity, revision: identity.revision + 1 } })
      );
    });
  }

  /** Writes a finding into the state, where it stops every process. A recovery since then is left alone. */
  halt({ id }: Identity, finding: string): Promise<void> {
    return this.amend((identity) =>
      identity.id === id ? { ...identity, halt: identity.halt ?? finding } : identity,
    );
  }

  /** Why the state as a whole cannot be believed, if it cannot. */
  async damage(): Promise<string | undefined> {
    const { header, revisions, damage } = await this.use((store) => store.audit());
    if (damage !== undefined) return `it is corrupt (${damage.replace(/\s+/g, ' ').slice(0, 120)})`;
    return revisions === (header?.revisions ?? 0)
      ? undefined
      : 'some of its trees are missing or out of date';
  }

  onConnect(listener: () => void): void {
    this.#store.onConnect?.(listener);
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

  #raiseFloor(header: Header): void {
    if (!this.#floor || follows(header, this.#floor)) this.#floor = header;
  }
}

function follows({ identity, progress }: Header, earlier: Header): boolean {
  const { id } = earlier.identity;
  return identity.id === id ? !isBehind(progress, earlier.progress) : identity.formerIds.includes(id);
}

/** What replaces `head`. A log that has been let go stays so. */
export function nextHead(head: Head | undefined, fields: Omit<Head, 'revision'>): Head {
  const { origin, size, root, time, note, released = head?.released } = fields;
  return { origin, size, root, time, note, released, revision: (head?.revision ?? 0) + 1 };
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
export function isSound(head: Head, log: { origin?: string; hash: string }): boolean {
  const { origin, size, root, note } = head;
  if (log.origin === undefined ? originHash(origin) !== log.hash : origin !== log.origin) return false;
  if (size < 0n || root.length !== 32 || (size === 0n && !sameTree(head, EMPTY_TREE))) return false;
  return note?.startsWith(encodeCheckpoint({ origin, size, root, extensions: [] })) ?? true;
}
