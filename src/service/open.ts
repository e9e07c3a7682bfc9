// From a config to running parts.

import { existsSync } from 'node:fs';
import { normalizeSaved } from '../../signers/saved-text.ts';
import { Anchor } from '../state/anchor.ts';
import { Engine } from '../engine/engine.ts';
import { closeParts, type Parts } from '../engine/parts.ts';
import { State } from '../state/state.ts';
import { misconfigured, within } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { NoTables } from '../store/postgres/schema.ts';
import { postgresStore } from '../store/postgres/store.ts';
import { hasPassword, withPassword } from '../store/postgres/url.ts';
import { sqliteStore } from '../store/sqlite.ts';
import type { Header } from '../store/store.ts';
import { chooseAnchor } from './anchor.ts';
import { type KeyOptions, openKeys } from './keys.ts';
import { type Config, pathIn, statePath } from '../config/load.ts';

export async function openState(config: Config, create = false): Promise<State> {
  const path = statePath(config);
  const store =
    path === undefined ? await postgresStore(databaseUrl(config), { create }) : sqliteStore(path, { create });
  return new State(store, config.name);
}

function databaseUrl(config: Config): string {
  const { state, statePasswordFile } = config;
  // The source of an import may be another server, with a password of its own.
  if (statePasswordFile === undefined || hasPassword(state)) return state;
  const read = (): Buffer => normalizeSaved(readFileUpTo(pathIn(config, statePasswordFile), 4096));
  const password = within(`${config.file}: statePasswordFile`, read, 'config')
    .toString()
    .replace(/(?<!\n)\n+$/, '');
  if (password === '') throw misconfigured(`${config.file}: statePasswordFile: the file is empty`);
  return withPassword(state, password);
}

export async function withState<T>(
  config: Config,
  action: (state: State) => Promise<T>,
  create = false,
): Promise<T> {
  const state = await openState(config, create);
  try {
    return await action(state);
  } finally {
    await state.close();
  }
}

/** Makes no file and no tables. Undefined if there is no state yet. */
export async function ifState<T>(
  config: Config,
  action: (state: State) => Promise<T>,
): Promise<T | undefined> {
  const path = statePath(config);
  if (path !== undefined && !existsSync(path)) return undefined;
  try {
    // A blank file is what a crash during its making leaves.
    return await withState(config, action, path !== undefined);
  } catch (error) {
    if (error instanceof NoTables) return undefined;
    throw error;
  }
}

export async function storedHeader(config: Config): Promise<Header | undefined> {
  return (await ifState(config, (state) => state.use((store) => store.read())))?.header;
}

type OpenOptions = Pick<KeyOptions, 'prompt'> &
  Partial<Pick<Parts, 'check' | 'clock' | 'onAlarm' | 'onTiming'>>;

/** Nothing has been checked against the state yet. */
export async function openParts(config: Config, options: OpenOptions = {}): Promise<Parts> {
  const { check, onAlarm, onTiming, clock = Date.now } = options;
  const state = await openState(config);
  let keys: Parts['keys'] = [];
  try {
    keys = await openKeys(config, options);
    const settings = await chooseAnchor(config, keys);
    const onTrouble = (error: unknown): void =>
      onAlarm?.({ kind: 'trouble', doing: 'writing the anchor', error });
    const anchor = settings && new Anchor(state, keys, { ...settings, onTrouble });
    return { keys, state, anchor, logs: config.logs, clock, check, onAlarm, onTiming };
  } catch (error) {
    await closeParts({ keys, state });
    throw error;
  }
}

export async function openEngine(config: Config, options?: OpenOptions): Promise<Engine> {
  const parts = await openParts(config, options);
  try {
    return await Engine.open(parts);
  } catch (error) {
    await closeParts(parts);
    throw error;
  }
}
