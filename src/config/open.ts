// From a config to running parts.

import { Engine } from '../engine/engine.ts';
import type { Parts } from '../engine/parts.ts';
import { State } from '../engine/state.ts';
import { sqliteStore } from '../store/sqlite.ts';
import { closeKeys, type KeyOptions, openKeys } from './keys.ts';
import { type Config, pathIn } from './load.ts';

export function openState(config: Config, create = false): State {
  return new State(sqliteStore(pathIn(config, config.state), { create }), config.name);
}

export async function withState<T>(config: Config, action: (state: State) => Promise<T>): Promise<T> {
  const state = openState(config);
  try {
    return await action(state);
  } finally {
    await state.close();
  }
}

export async function openEngine(
  config: Config,
  options: Pick<KeyOptions, 'prompt'> & Partial<Pick<Parts, 'check' | 'clock' | 'onAlarm'>> = {},
): Promise<Engine> {
  const state = openState(config);
  let keys: Engine['keys'] = [];
  try {
    keys = await openKeys(config, options);
    const { check, onAlarm, clock = Date.now } = options;
    return await Engine.open({ keys, state, logs: config.logs, clock, check, onAlarm });
  } catch (error) {
    await closeKeys(keys);
    await state.close();
    throw error;
  }
}
