import type { Config } from '../config/load.ts';
import { openEngine, openParts } from '../service/open.ts';
import type { Engine } from '../engine/engine.ts';
import { checkState } from '../engine/fitness.ts';
import { type Alarm, closeParts, type Parts } from '../engine/parts.ts';
import { explain } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { say } from './io.ts';
import { prompt } from './prompt.ts';

/** Opens the engine for the length of one command. */
export async function withEngine<T>(
  config: Config,
  action: (engine: Engine) => Promise<T>,
  listeners: Pick<Parts, 'onAlarm' | 'onTiming'> = { onAlarm: sayAlarm },
): Promise<T> {
  const engine = await openEngine(config, { prompt, ...listeners });
  try {
    return await action(engine);
  } finally {
    await engine.close();
  }
}

/** Opens the keys, and a state that has passed its checks, for a command that changes it without signing. */
export async function withParts<T>(config: Config, action: (parts: Parts) => Promise<T>): Promise<T> {
  const parts = await openParts(config, { prompt, onAlarm: sayAlarm });
  try {
    await checkState(parts);
    return await action(parts);
  } finally {
    await closeParts(parts);
  }
}

function sayAlarm(alarm: Alarm): void {
  if (alarm.kind === 'trouble') say(`Trouble ${alarm.doing}: ${explain(alarm.error)}`);
  else say(`${quote(alarm.origin)} has signed two trees of size ${alarm.size}. See "cosigner evidence".`);
}
