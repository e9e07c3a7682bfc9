// Takes back what the state has believed on the word of a key that turns out to be stolen.

import { keyIdHex, parseVkey, type Vkey } from '../formats/vkey.ts';
import { logNamed } from '../state/head.ts';
import type { State } from '../state/state.ts';
import { pagesOf } from './history.ts';

/**
 * A log may be held for a forgotten cosignature that only stolen keys made. Its tree is then disputed instead, so that a
 * smaller checkpoint by another of our keys can replace it, down to the tree from before. Gives the origins of such logs.
 */
export async function doubtStolenKey(state: State, key: Vkey, ours: readonly Vkey[]): Promise<string[]> {
  const { header } = await state.read();
  const inUse = Object.values(header.identity.keys).flatMap(({ vkey, retired }) =>
    vkey && !retired ? parseVkey(vkey) : [],
  );
  const trusted = [...ours, ...inUse].map(keyIdHex).filter((id) => id !== keyIdHex(key));
  const isDoubtful = (ids: string[] = []): boolean =>
    ids.includes(keyIdHex(key)) && !ids.some((id) => trusted.includes(id));
  const floors = new Map<string, bigint>();
  for await (const entries of pagesOf(state.replicas.state, header)) {
    for (const { kind, tree, detail } of entries) {
      if (!tree || kind === 'pending') continue;
      if (kind !== 'forgotten' || !isDoubtful(detail.keys as string[] | undefined))
        floors.delete(tree.origin);
      else if (!floors.has(tree.origin)) floors.set(tree.origin, BigInt(detail.over as string));
    }
  }
  const doubted: string[] = [];
  for (const [origin, size] of floors) {
    const log = logNamed(origin);
    const step = await state.change(log, ({ head }) => {
      if (head?.hold?.kind !== 'forgotten') return undefined;
      const to = { ...head, met: undefined, hold: { kind: 'disputed', size } as const };
      return { kind: 'keys', detail: { stolen: keyIdHex(key) }, head: { log, from: head, to } };
    });
    if (step) doubted.push(origin);
  }
  return doubted;
}
