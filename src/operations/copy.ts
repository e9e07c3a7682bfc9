// Copies a whole state into another store, for a backup or a move. Every head keeps its revision.

import { CosignerError, misconfigured } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import { quote } from '../formats/text.ts';
import { sameTree } from '../merkle/tree.ts';
import { reportProgress } from '../progress.ts';
import { catchUpCounts } from '../state/repair.ts';
import type { Replica, Writes } from '../state/replica.ts';
import type { State } from '../state/state.ts';
import type { Head, Header, Repair } from '../store/store.ts';

const BATCH = 500;

/** Returns the number of trees copied. */
export async function copyContents(from: State, to: Replica, basis: Header): Promise<number> {
  const counts = await from.replicas.state.counts();
  const trees = await eachBatch(from, to, async (batch) => {
    if (!(await to.repair(basis, batch))) throw interference();
  });
  await write(
    to,
    basis,
    await from.use(async (store) => ({ logs: await store.logs(), evidence: await store.evidence() })),
  );
  await catchUpCounts(counts, to);
  return trees;
}

/**
 * Passes the heads to copy to `take` in batches, and returns their number. Throws if a head is damaged or would lower a
 * tree in `to`.
 */
export async function eachBatch(
  from: State,
  to: Replica | undefined,
  take: (batch: Pick<Repair, 'heads' | 'replaces'>) => Promise<void>,
): Promise<number> {
  const origins = (await from.use((store) => store.heads())).map(({ origin }) => origin);
  // A damaged row that has another row's origin would be left out of the copy, and its log would restart from nothing.
  if (new Set(origins).size < origins.length) throw damagedTree();
  const there = new Map((await to?.use((store) => store.heads()))?.map((head) => [head.origin, head]));
  for (let start = 0; start < origins.length; start += BATCH) {
    const heads = new Map<string, Head>();
    const replaces = new Map<string, number>();
    for (const origin of origins.slice(start, start + BATCH)) {
      const hash = originHash(origin);
      const { head } = await from.read({ origin, hash });
      if (!head) throw damagedTree();
      const old = there.get(origin);
      if (old && old.size >= head.size && !sameTree(old, head))
        throw misconfigured(`the copy would lower the tree of ${quote(origin)}`);
      heads.set(hash, head);
      replaces.set(hash, old?.revision ?? 0);
    }
    await take({ heads, replaces });
    reportProgress('Copying trees', start + heads.size, origins.length);
  }
  return origins.length;
}

/** Commits to a copy that nothing else should be writing to. */
export async function write(to: Replica, basis: Header | undefined, writes: Writes): Promise<Header> {
  const header = await to.commit(basis, writes);
  if (!header) throw interference();
  return header;
}

function damagedTree(): CosignerError {
  return new CosignerError('held', 'a stored tree is damaged. Run "cosigner doctor"');
}

export function interference(): CosignerError {
  return new CosignerError('unavailable', 'another process changed the state during the copy. Try again');
}
