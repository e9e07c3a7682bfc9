import type { Config } from '../config/load.ts';
import { openEngine } from '../config/open.ts';
import type { Engine } from '../engine/engine.ts';
import type { Alarm } from '../engine/parts.ts';
import { explain } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { say } from './io.ts';
import { prompt } from './prompt.ts';

/** Opens the engine for the length of one command. */
export async function withEngine<T>(
  config: Config,
  action: (engine: Engine) => Promise<T>,
  onAlarm = sayAlarm,
): Promise<T> {
  const engine = await openEngine(config, { prompt, onAlarm });
  try {
    return await action(engine);
  } finally {
    await engine.close();
  }
}

function sayAlarm(alarm: Alarm): void {
  if (alarm.kind === 'trouble') say(`Trouble ${alarm.doing}: ${explain(alarm.error)}`);
  else say(`${quote(alarm.origin)} has signed two trees of size ${alarm.size}. See "cosigner evidence".`);
}
