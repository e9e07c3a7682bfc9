// Opens the engine, the state or the keys for the length of one command, and prints the alarms that they raise.

import type { Config } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { closeKeys, openKeys } from '../service/keys.ts';
import { lookAtState, openDependencies, openEngine, withState } from '../service/open.ts';
import { checkState } from '../state/start.ts';
import type { State } from '../state/state.ts';
import type { Engine } from '../engine/engine.ts';
import { type Alarm, closeDependencies, type Dependencies } from '../engine/dependencies.ts';
import { explain } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { keyLabel, type Vkey } from '../formats/vkey.ts';
import type { Mirror } from '../mirror/mirror.ts';
import { FORMAT_VERSION } from '../store/format.ts';
import { say } from './io.ts';
import { prompt } from './prompt.ts';

/** Opens the engine, and the mirror if the config is one's, for the length of one command. */
export async function withEngine<T>(
  config: Config,
  action: (engine: Engine, mirror: Mirror | undefined) => Promise<T>,
  listeners: Pick<Dependencies, 'onAlarm' | 'onTiming'> = { onAlarm: sayAlarm },
): Promise<T> {
  const options = { prompt, ...listeners };
  const mirror = config.mirror && (await (await import('../service/mirror.ts')).openMirror(config, options));
  const engine = mirror?.engine ?? (await openEngine(config, options));
  try {
    return await action(engine, mirror);
  } finally {
    await engine.close();
  }
}

/** Opens the keys, and a state that has passed its checks, for a command that changes it without signing. */
export async function withDependencies<T>(
  config: Config,
  action: (dependencies: Dependencies) => Promise<T>,
): Promise<T> {
  const dependencies = await openDependencies(config, { prompt, onAlarm: sayAlarm });
  try {
    await checkState(dependencies);
    return await action(dependencies);
  } finally {
    await closeDependencies(dependencies);
  }
}

/** Opens the state and its ledger, for a command that needs no key. */
export function withStateOf<T>(config: Config, action: (state: State) => Promise<T>): Promise<T> {
  return withState(config, action, { onEvent: sayAlarm });
}

/** The same for a command that only looks, which upgrades nothing. */
export function lookAtStateOf<T>(config: Config, action: (state: State) => Promise<T>): Promise<T> {
  return lookAtState(config, action, { onEvent: sayAlarm });
}

export async function withKeys<T>(config: Config, action: (keys: OwnKey[]) => Promise<T>): Promise<T> {
  const keys = await openKeys(config, { prompt });
  return action(keys).finally(() => closeKeys(keys));
}

export function sayRetired(key: Vkey): void {
  say(
    `The key ${keyLabel(key)} has left "keys", and is now in "retiredKeys". If it was stolen, run "cosigner keys retire --stolen".`,
  );
}

export function sayAlarm(alarm: Alarm): void {
  say(describeAlarm(alarm));
}

function describeAlarm(alarm: Alarm): string {
  switch (alarm.kind) {
    case 'trouble':
      return `Trouble ${alarm.doing}: ${explain(alarm.error)}`;
    case 'repair':
      return `The ${alarm.copy} had been rolled back, and has been repaired. Trees copied: ${alarm.heads}.`;
    case 'halt':
      return `The state is halted, because ${alarm.reason}.`;
    case 'upgrade':
      return `Upgraded the state from format ${alarm.from} to ${FORMAT_VERSION}. Trees: ${alarm.trees}. Held by themselves: ${alarm.held}.`;
    case 'conflict':
      return `The state and the ledger disagreed about ${quote(alarm.origin)}, which is now held. See "cosigner doctor".`;
    case 'forgotten':
      return `We had cosigned size ${alarm.size} of ${quote(alarm.origin)}, and the state has forgotten it.`;
    case 'fork':
      return `${quote(alarm.origin)} has signed two trees of size ${alarm.size}. See "cosigner evidence".`;
  }
}
