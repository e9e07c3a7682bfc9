// Copying a whole state into another store: as a backup, or to go on from there.

import { CosignerError, misconfigured } from '../errors.ts';
import { originHash } from '../formats/checkpoint.ts';
import { quote } from '../formats/text.ts';
import { sameTree } from '../merkle/tree.ts';
import type { Head, Header, Identity } from '../store/store.ts';
import { hasSigned } from '../state/anchor-record.ts';
import { checkName, checkRunning, haltedError, successor } from '../state/identity.ts';
import type { State, Writes } from '../state/state.ts';

const BATCH = 500;
const UNFINISHED = 'it is an unfinished copy, which "cosigner state import" finishes when run again';

/** The copy is halted from its first commit on. Gives the count of its trees. */
export async function backUpState(from: State, to: State): Promise<number> {
  const { identity } = (await from.read()).header;
  return copyContents(
    from,
    to,
    await write(to, undefined, { identity: { ...identity, revision: 1, halt: 'it is a backup' } }),
  );
}

/** Throws unless `source` may move into `target`. Gives how far an earlier try has got. */
export function checkMove(source: Identity, target: Header | undefined): 'marked' | 'copied' | undefined {
  const { identity } = target ?? {};
  if (identity && source.movedTo === identity.id) {
    if (identity.halt === UNFINISHED) return 'marked';
    if (identity.halt === undefined && !identity.anchored) return 'copied';
    throw misconfigured('that state has been moved into the state of this config already');
  }
  checkRunning(source);
  if (!target || !identity) return undefined;
  checkName(identity, source.name);
  if (identity.id === source.id)
    throw misconfigured('that is the state of this config, or a copy of it. Name a new one in "state"');
  const isAncestor = identity.movedTo !== undefined && source.formerIds.includes(identity.id);
  if (isAncestor || isFalseStart(source, identity) || !hasSigned(target)) return undefined;
  throw misconfigured(
    'the state of this config has signed, and an import overwrites nothing. Name a new one in "state"',
  );
}

function isFalseStart(source: Identity, target: Identity): boolean {
  return target.halt === UNFINISHED && target.formerIds.includes(source.id);
}

/** Finds what would stop the copy, while the source can still go on. Gives the count of the trees. */
export async function rehearseMove(from: State, to?: State): Promise<number> {
  const damage = await from.damage();
  if (damage !== undefined) throw haltedError(damage);
  if ((await to?.damage()) !== undefined)
    throw misconfigured('the state of this config is damaged. Name a new one in "state"');
  return eachBatch(from, to, () => Promise.resolve());
}

/**
 * At no moment can both sign: the source is marked before its trees are read, and the copy is halted until it has
 * them all. After a failure at any step, running it again finishes the move. Gives the count of the trees.
 */
export async function moveState(from: State, to: State): Promise<number> {
  const source = (await from.read()).header.identity;
  let { header } = await to.use((store) => store.read());
  const reached = checkMove(source, header);
  if (reached === 'copied') return (await from.use((store) => store.heads())).length;
  if (!reached || !header) {
    const old = header?.identity;
    // A rival import may be about to mark the source with the id of a false start, so that id stays.
    const named =
      old && isFalseStart(source, old)
        ? { ...source, id: old.id, formerIds: old.formerIds }
        : successor(source, old ? [old.id, ...old.formerIds] : []);
    const identity = { ...named, revision: (old?.revision ?? 0) + 1, anchored: undefined, halt: UNFINISHED };
    header = await write(to, header, { identity });
    await from.amend((now) => {
      if (now.id !== source.id || now.revision !== source.revision) throw interference();
      return { ...now, halt: 'it has been moved', movedTo: identity.id };
    });
  }
  const trees = await copyContents(from, to, header);
  const { identity } = header;
  await write(to, header, { identity: { ...identity, revision: identity.revision + 1, halt: undefined } });
  return trees;
}

async function copyContents(from: State, to: State, basis: Header): Promise<number> {
  const trees = await eachBatch(from, to, (heads) => write(to, basis, { heads }));
  await write(
    to,
    basis,
    await from.use(async (store) => ({ logs: await store.logs(), evidence: await store.evidence() })),
  );
  return trees;
}

/** Hands over the heads as `to` is to have them, and gives their count. */
async function eachBatch(
  from: State,
  to: State | undefined,
  take: (heads: Map<string, Head>) => Promise<unknown>,
): Promise<number> {
  const origins = (await from.use((store) => store.heads())).map(({ origin }) => origin);
  // A row that bears another's origin would be left out, and its log would start afresh.
  if (new Set(origins).size < origins.length) throw damagedTree();
  const there = new Map((await to?.use((store) => store.heads()))?.map((head) => [head.origin, head]));
  for (let start = 0; start < origins.length; start += BATCH) {
    const heads = new Map<string, Head>();
    for (const origin of origins.slice(start, start + BATCH)) {
      const hash = originHash(origin);
      const { head } = await from.read({ origin, hash });
      if (!head) throw damagedTree();
      const old = there.get(origin);
      if (old && old.size >= head.size && !sameTree(old, head))
        throw misconfigured(`the copy would lower the tree of ${quote(origin)}`);
      heads.set(hash, { ...head, revision: (old?.revision ?? 0) + 1 });
    }
    await take(heads);
  }
  return origins.length;
}

async function write(to: State, basis: Header | undefined, writes: Writes): Promise<Header> {
  const header = await to.commit(basis, writes);
  if (!header) throw interference();
  return header;
}

function damagedTree(): CosignerError {
  return new CosignerError('held', 'a stored tree is damaged. Run "cosigner doctor"');
}

function interference(): CosignerError {
  return new CosignerError('unavailable', 'another process changed the state during the copy. Try again');
}
