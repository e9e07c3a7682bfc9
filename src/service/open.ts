// Opens the state, the engine's dependencies or the whole engine from a config.

import { type Config, placeIn } from '../config/load.ts';
import { Engine } from '../engine/engine.ts';
import { closeDependencies, type Dependencies } from '../engine/dependencies.ts';
import { Anchor } from '../state/anchor.ts';
import { Replica } from '../state/replica.ts';
import { State, type StateOptions } from '../state/state.ts';
import type { Header, Store } from '../store/store.ts';
import { chooseAnchor } from './anchor.ts';
import { type KeyOptions, openKeys } from './keys.ts';
import { ledgerSource } from './ledger.ts';
import { findStore, openStore, withPasswordFile } from './stores.ts';
import { UnfinishedInit } from './unfinished-init.ts';

type Options = StateOptions & {
  readonly create?: boolean;
  /** The state's store, if it is open already. */
  readonly store?: Store | undefined;
};

export function statePlace(config: Config): string {
  return withPasswordFile(config, 'statePasswordFile', placeIn(config, config.state));
}

export async function openState(config: Config, { create, store, ...options }: Options = {}): Promise<State> {
  store ??= await openStore(statePlace(config), create);
  return new State(store, config.name, { ledger: ledgerSource(config), ...options });
}

export async function withState<T>(
  config: Config,
  action: (state: State) => Promise<T>,
  options?: Options,
): Promise<T> {
  const state = await openState(config, options);
  try {
    return await action(state);
  } finally {
    await state.close();
  }
}

/** Uses the state's store alone, without its ledger. Makes nothing, and gives undefined if there is no store. */
export async function ifStore<T>(
  config: Config,
  action: (store: Replica) => Promise<T>,
): Promise<T | undefined> {
  const store = await findStore(statePlace(config));
  return store && action(new Replica('state', store)).finally(() => store.close());
}

export function storedHeader(config: Config): Promise<Header | undefined> {
  return ifStore(config, (store) => store.header());
}

export type OpenOptions = Pick<KeyOptions, 'prompt'> &
  Partial<Pick<Dependencies, 'role' | 'check' | 'clock' | 'onAlarm' | 'onTiming'>>;

/** Opens the keys, the state and the anchor, but does not yet check them against each other. */
export async function openDependencies(config: Config, options: OpenOptions = {}): Promise<Dependencies> {
  const { role, check, onAlarm, onTiming, clock = Date.now } = options;
  const state = await openState(config, { onEvent: onAlarm });
  let keys: Dependencies['keys'] = [];
  try {
    keys = await openKeys(config, options);
    // These keys may sign from here on, so no later `init` may take them for new ones.
    new UnfinishedInit(config).forgetKeys();
    const settings = await chooseAnchor(config, keys);
    const onTrouble = (error: unknown): void =>
      onAlarm?.({ kind: 'trouble', doing: 'writing the anchor', error });
    const anchor = settings && new Anchor(state, keys, { ...settings, onTrouble });
    return { keys, state, anchor, logs: config.logs, clock, role, check, onAlarm, onTiming };
  } catch (error) {
    await closeDependencies({ keys, state });
    throw error;
  }
}

export async function openEngine(config: Config, options?: OpenOptions): Promise<Engine> {
  const dependencies = await openDependencies(config, options);
  try {
    return await Engine.open(dependencies);
  } catch (error) {
    await closeDependencies(dependencies);
    throw error;
  }
}
