// Opens whatever is left of a state and its ledgers, without the rules that would refuse them. It is for the procedures
// that replace one of the two.

import { existsSync } from 'node:fs';
import { type Config, placeIn, statePath } from '../config/load.ts';
import { CosignerError } from '../errors.ts';
import { followLink } from '../files.ts';
import { findLedger } from '../service/ledger.ts';
import { ledgerPlace, rememberedPlace } from '../service/ledger-place.ts';
import { statePlace } from '../service/open.ts';
import { findStore } from '../service/stores.ts';
import { isLiveLedger } from '../state/compare.ts';
import { ledgerOf } from '../state/identity.ts';
import { fixedLedger } from '../state/options.ts';
import { Replica, type Role } from '../state/replica.ts';
import { Replicas, type StateOptions } from '../state/replicas.ts';
import { isDamage } from '../store/format.ts';
import { inMemory } from '../store/memory.ts';
import { isPostgresUrl, withoutPassword } from '../store/postgres/url.ts';
import { moveAside } from '../store/sqlite-file.ts';
import type { Header, Identity, JournalStore, OldHeader } from '../store/store.ts';
import type { Leniency } from '../upgrade/upgrade.ts';

/** What is at one place. With an `error`, the rest is only as much as could be read. */
export interface Copy {
  readonly place: string;
  replica?: Replica | undefined;
  header?: Header | undefined;
  old?: OldHeader | undefined;
  error?: CosignerError;
}

export interface Copies {
  /** Its only possible error is that its file is corrupt. */
  readonly state: Copy;
  /** The places that the config, the state, the operator or a retired ledger names, in that order. */
  readonly ledgers: readonly Copy[];
  readonly configured: Copy | undefined;
  readonly next: Copy | undefined;
}

interface Hints {
  /** The next ledger, as a config would name it. */
  readonly next?: string | undefined;
  /** Says where the ledger is, if the state cannot. */
  readonly identity?: Identity | undefined;
}

export const isCorruptFile = ({ place, error }: Copy): boolean => !isPostgresUrl(place) && isDamage(error);

export function copyAt(copies: readonly Copy[], place: string | undefined): Copy | undefined {
  const plain = (text: string): string => (isPostgresUrl(text) ? withoutPassword(text) : text);
  return place === undefined ? undefined : copies.find((copy) => plain(copy.place) === plain(place));
}

export async function withCopies<T>(
  config: Config,
  hints: Hints,
  action: (copies: Copies) => Promise<T>,
): Promise<T> {
  const state = await open('state', placeIn(config, config.state), () => findStore(statePlace(config)));
  const ledgers: Copy[] = [];
  async function visit(place: string | undefined, isConfigured = false): Promise<Copy | undefined> {
    if (place === undefined || copyAt(ledgers, place)) return copyAt(ledgers, place);
    // Only at the config's own place is a missing folder an outage.
    const isAbsent = !isConfigured && !isPostgresUrl(place) && !existsSync(place);
    const copy = isAbsent ? { place } : await open('ledger', place, () => findLedger(config, place));
    ledgers.push(copy);
    return copy;
  }
  try {
    if (state.error && !isCorruptFile(state)) throw state.error;
    const identity = (state.header ?? state.old)?.identity ?? hints.identity;
    const configured = await visit(ledgerPlace(config, identity), true);
    await visit(rememberedPlace(identity, statePath(config)));
    const next = await visit(ledgerPlace({ ...config, ledger: hints.next ?? 'none' }));
    for (const { header } of ledgers) await visit(header && successorOf(header));
    return await action({ state, ledgers, configured, next });
  } finally {
    for (const { replica } of [state, ...ledgers]) await replica?.store.close();
  }
}

/** Renames the copy's file, and gives its new path. */
export async function setAside(copy: Copy, reason: 'damaged' | 'replaced'): Promise<string> {
  await copy.replica?.store.close();
  copy.replica = undefined;
  return moveAside(followLink(copy.place), reason);
}

/** The place of the ledger that has taken over from this one. */
export function successorOf(header: Header): string | undefined {
  const isRetired = header.label?.kind === 'ledger' && !isLiveLedger(header);
  return isRetired ? ledgerOf(header.identity)?.place : undefined;
}

async function open(role: Role, place: string, find: () => Promise<JournalStore | undefined>): Promise<Copy> {
  const copy: Copy = { place };
  try {
    const store = await find();
    copy.replica = store && new Replica(role, store);
    await readTop(copy);
    await copy.replica?.audit();
  } catch (error) {
    if (!(error instanceof CosignerError)) throw error;
    copy.error = error;
  }
  return copy;
}

async function readTop(copy: Copy): Promise<void> {
  const rows = await copy.replica?.read();
  [copy.header, copy.old] = [rows?.header, rows?.old];
}

/** Upgrades the state and the first of these ledgers that can be read, if either has an earlier format. */
export async function upgradeCopies(
  name: string,
  state: Copy,
  ledgers: readonly Copy[],
  options: Leniency & Pick<StateOptions, 'onEvent'>,
): Promise<void> {
  const own = state.error ? undefined : state;
  const ledger = ledgers.find(({ header, old, error }) => !error && (header ?? old));
  if (!own?.old && !ledger?.old) return;
  const { upgrade } = await import('../upgrade/upgrade.ts');
  const source = { ledger: fixedLedger(ledger?.replica?.store), onEvent: options.onEvent };
  const replicas = new Replicas(own?.replica?.store ?? inMemory(), name, source);
  while (await upgrade(replicas, options));
  for (const copy of [own, ledger]) if (copy) await readTop(copy);
}
