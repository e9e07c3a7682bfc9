// Implements the store in memory, for tests and for building a restored state before it is written.

import { originHash } from '../formats/checkpoint.ts';
import { admit, raisedRuns } from './admit.ts';
import type { Change, Evidence, Head, Header, LearntLog, Repair, Store } from './store.ts';

/** A store that forgets everything with its process. Use it only with keys that are thrown away too. */
export function memoryStore(): Store {
  let header: Header | undefined;
  const heads = new Map<string, Head>();
  const logs = new Map<string, LearntLog>();
  const evidence = new Map<string, Evidence>();
  const runs = new Map<string, number>();
  const countOf = (run: string): number => runs.get(run) ?? 0;

  function commit(change: Change & Partial<Repair>): Header | undefined {
    const next = admit(header, change, { revisionOf: (hash) => heads.get(hash)?.revision ?? 0, countOf });
    if (!next) return undefined;
    if (change.dropsRuns) runs.clear();
    for (const [run, count] of raisedRuns(header, next, change)) runs.set(run, Math.max(count, countOf(run)));
    header = next;
    for (const [hash, head] of change.heads ?? []) heads.set(hash, head);
    for (const log of change.logs ?? []) {
      if (!logs.has(originHash(log.origin))) logs.set(originHash(log.origin), log);
    }
    for (const entry of change.evidence ?? []) {
      evidence.set(`${originHash(entry.origin)} ${entry.kind} ${entry.slot}`, entry);
    }
    return header;
  }

  const under = <T>(map: Map<string, T>, hash = ''): T[] =>
    [...map].filter(([key]) => key.startsWith(hash)).map(([, value]) => value);
  const copy = <T>(value: T): Promise<T> => Promise.resolve(structuredClone(value));

  return {
    read: (hash = '') => copy({ header, head: heads.get(hash) }),
    commit: (change) => copy(commit(structuredClone(change))),
    repair: (change) => copy(commit(structuredClone(change))),
    runs: (names) => copy(Object.fromEntries([...runs].filter(([run]) => names?.includes(run) ?? true))),
    heads: () => copy(under(heads).map((head) => ({ ...head, note: undefined }))),
    logs: (hash) => copy(under(logs, hash)),
    evidence: (hash) => copy(under(evidence, hash)),
    forks: () => copy(under(evidence).filter(({ kind }) => kind === 'fork').length),
    audit: () => copy({ header, revisions: under(heads).reduce((sum, head) => sum + head.revision, 0) }),
    close: () => Promise.resolve(),
  };
}
