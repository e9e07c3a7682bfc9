// Opens the state, the engine's dependencies or the whole engine from a config.

import { type Config, placeIn, retiredKeys } from '../config/load.ts';
import { Engine } from '../engine/engine.ts';
import { closeDependencies, type Dependencies } from '../engine/dependencies.ts';
import { Anchor } from '../state/anchor.ts';
import type { Top } from '../state/copy.ts';
import { Replica } from '../state/replica.ts';
import type { Replicas, StateOptions } from '../state/replicas.ts';
import { State } from '../state/state.ts';
import { chooseAnchor } from './anchor.ts';
import { type KeyOptions, openKeys } from './keys.ts';
import { ledgerSource } from './ledger.ts';
import { findStore, openStore, withPasswordFile } from './stores.ts';
import { UnfinishedInit } from './unfinished-init.ts';

type Options = StateOptions & {
  readonly create?: boolean;
  /** The name that the state has, if that is not the config's. */
  readonly name?: string;
};

export function statePlace(config: Config): string {
  return withPasswordFile(config, 'statePasswordFile', placeIn(config, config.state));
}

/** The rules of the earlier formats are loaded only when one of them is met. */
export async function upgrade(replicas: Replicas): Promise<boolean> {
  return (await import('../upgrade/upgrade.ts')).upgrade(replicas);
}

export async function openState(
  config: Config,
  { create, name = config.name, ...options }: Options = {},
): Promise<State> {
  const store = await openStore(statePlace(config), create);
  return new State(store, name, {
    ledger: ledgerSource(config),
    keep: config.journal?.keep,
    upgrade,
    ...options,
  });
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

/** The same for a command that only looks, and that leaves a state of an earlier format as it is. */
export function lookAtState<T>(
  config: Config,
  action: (state: State) => Promise<T>,
  options?: Options,
): Promise<T> {
  const look = async (state: State): Promise<T> => {
    const { old } = await state.replicas.state.read();
    const preview = old && (await (await import('../upgrade/upgrade.ts')).preview(state.replicas));
    return action(preview ? new State(preview.replica.store, config.name) : state);
  };
  return withState(config, look, options);
}

/** The header of the state's store alone, without its ledger. It makes nothing, and has none if there is no store. */
export async function storedTop(config: Config): Promise<Top> {
  const store = await findStore(statePlace(config));
  return store ? new Replica('state', store).read().finally(() => store.close()) : {};
}

export type OpenOptions = Pick<KeyOptions, 'prompt'> &
  Partial<Pick<Dependencies, 'role' | 'check' | 'clock' | 'onAlarm' | 'onTiming'>>;

/** Opens the keys, the state and the anchor, but does not yet check them against each other. */
export async function openDependencies(config: Config, options: OpenOptions = {}): Promise<Dependencies> {
  const { role, check, onAlarm, onTiming, clock = Date.now } = options;
  const state = await openState(config, { onEvent: onAlarm, clock });
  let keys: Dependencies['keys'] = [];
  try {
    keys = await openKeys(config, options);
    // These keys may sign from here on, so no later `init` may take them for new ones.
    new UnfinishedInit(config).forgetKeys();
    const settings = await chooseAnchor(config, keys);
    const onTrouble = (error: unknown): void =>
      onAlarm?.({ kind: 'trouble', doing: 'writing the anchor', error });
    const anchor = new Anchor(state, keys, { ...settings, onTrouble });
    return {
      keys,
      retiredKeys: retiredKeys(config),
      state,
      anchor,
      logs: config.logs,
      clock,
      role,
      check,
      onAlarm,
      onTiming,
    };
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
