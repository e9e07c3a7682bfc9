// This program was written for an earlier release. It is only type-checked, against the declarations of each build.

import type { Store as ReleasedStore } from 'release';
import {
  type Cosigner,
  createCosigner,
  memoryStore,
  postgresStore,
  sqliteStore,
  type Store,
} from 'tlog-cosigner';
import { memorySigner } from 'tlog-cosigner/testing';

const open = (store: Store): Promise<Cosigner> =>
  createCosigner({ name: 'witness.example/w1', keys: [memorySigner('ed25519')], store, logs: [] });

/** A store of the program's own has exactly the types that its release declared. */
export const written = (store: ReleasedStore): Promise<Cosigner> => open(store);

/** A wrapper passes on the methods that format 1 had, and no others. */
class Counting implements Store {
  commits = 0;
  readonly #inner: Store;

  constructor(inner: Store) {
    this.#inner = inner;
  }

  commit(change: Parameters<Store['commit']>[0]): ReturnType<Store['commit']> {
    this.commits += change.heads?.size ?? 0;
    return this.#inner.commit(change);
  }

  read = (hash?: string) => this.#inner.read(hash);
  heads = () => this.#inner.heads();
  logs = (hash?: string) => this.#inner.logs(hash);
  evidence = (hash?: string) => this.#inner.evidence(hash);
  forks = () => this.#inner.forks();
  audit = () => this.#inner.audit();
  close = () => this.#inner.close();
}

export const wrapped = [
  open(new Counting(sqliteStore('state.db', { create: true }))),
  open(new Counting(await postgresStore('postgres://127.0.0.1/witness', { create: true }))),
  open(new Proxy(memoryStore(), {})),
];

/** A wrapper that spells out the types of its release can hold one of the package's stores. */
export const inner: ReleasedStore = sqliteStore('state.db');
