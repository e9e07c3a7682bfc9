// The steps that several procedures share.

import type { Config } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { withState } from '../service/open.ts';
import { readRecords } from '../state/anchor-record.ts';
import { Anchor } from '../state/anchor.ts';
import { appendTo } from '../state/copy.ts';
import { isSound } from '../state/head.ts';
import { holds, positionOf, type Step } from '../state/journal.ts';
import type { StateEvent } from '../state/options.ts';
import type { StateOptions } from '../state/replicas.ts';
import type { Replica } from '../state/replica.ts';
import { checkState } from '../state/start.ts';
import type { State } from '../state/state.ts';
import type { Head, Header, Rows } from '../store/store.ts';

type Listener = StateOptions['onEvent'];

/** Starts the state as `serve` would, which fills a new ledger and writes the anchor, and then runs the action. */
export async function resume<T>(
  config: Config,
  keys: readonly OwnKey[],
  options: StateOptions,
  action?: (state: State) => Promise<T>,
): Promise<T | undefined> {
  const settings = await chooseAnchor(config, keys);
  const start = async (state: State): Promise<T | undefined> => {
    const anchor = new Anchor(state, keys, settings);
    try {
      await checkState({ state, anchor });
      return await action?.(state);
    } finally {
      await anchor.close();
    }
  };
  return withState(config, start, options);
}

/** Makes every read of the state apply rule 4, so that a ledger which is behind the anchor overwrites nothing. */
export async function watchAnchor(config: Config, state: State, keys: readonly OwnKey[]): Promise<void> {
  const { places } = await chooseAnchor(config, keys);
  state.replicas.readAnchor = () => readRecords(places, keys);
}

/** Keeps from the operator the events that a procedure causes on purpose. */
export function except(kind: StateEvent['kind'], onEvent: Listener): Listener {
  return (event) => event.kind !== kind && onEvent?.(event);
}

/** Appends to one copy alone, if that still has this position and this identity. */
export async function appendAt(replica: Replica, read: Header, step: Step, nowMs: number): Promise<boolean> {
  const isUnchanged = (rows: Rows): boolean =>
    holds(rows, positionOf(read)) && rows.header?.identity.revision === read.identity.revision;
  const decide = (rows: Rows): Step[] => (isUnchanged(rows) ? [step] : []);
  return (await appendTo(replica, { entries: [read.index], nowMs, decide })) !== false;
}

/** Shows each sound head of `from` beside the row that `other` has for the same log. */
export function pairHeads(
  from: Replica,
  other: Replica,
  visit: (head: Head, row: Head | undefined, hash: string) => void,
): Promise<void> {
  return from.use((store) =>
    store.snapshot(async (snapshot) => {
      for await (const { heads = new Map<string, Head>() } of snapshot.pages('heads')) {
        const rows = (await other.read({ heads: [...heads.keys()] })).heads;
        for (const [hash, head] of heads) if (isSound(head, { hash })) visit(head, rows.get(hash), hash);
      }
    }),
  );
}
