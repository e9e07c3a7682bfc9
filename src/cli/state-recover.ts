import { closeKeys, openKeys } from '../service/keys.ts';
import { type Config, loadConfig, logsOf, retiredKeys } from '../config/load.ts';
import { accept } from '../operations/recover.ts';
import type { Logs } from '../engine/logs.ts';
import { overview } from '../engine/overview.ts';
import { openOwnCheckpoint, type Vouched } from '../engine/own-checkpoint.ts';
import type { Parts } from '../engine/parts.ts';
import { recoverLog } from '../operations/holds.ts';
import { misconfigured, within } from '../errors.ts';
import { parseSignedCheckpoint, type SignedCheckpoint } from '../formats/checkpoint.ts';
import { quote } from '../formats/text.ts';
import type { Verifier } from '../trust/verifier.ts';
import { command, config, flag } from './command.ts';
import { withParts } from './engine.ts';
import { print, readInput, say } from './io.ts';
import { prompt } from './prompt.ts';

type Files = readonly (readonly [name: string, checkpoint: SignedCheckpoint])[];

export default command({
  usage: '[FILE]...',
  operands: [0, Infinity],
  options: {
    config,
    accept: flag('Take the state as it is, or start one if it is gone, and hold every log'),
  },
  examples: [
    ['state recover --accept', 'After a restore or a loss: hold every log'],
    ['state recover monitors/*.checkpoint', 'Let logs go, each from the newest checkpoint that we cosigned'],
  ],
  async run(options, names) {
    const loaded = loadConfig(options.config);
    if (!options.accept && names.length === 0)
      throw misconfigured(
        'give --accept, or checkpoints that we have cosigned. See "cosigner state recover --help"',
      );
    const files: Files[number][] = [];
    for (const name of names) {
      const input = await readInput(name);
      files.push([name, within(name, () => parseSignedCheckpoint(input))]);
    }
    if (options.accept) await holdAll(loaded, files);
    return withParts(loaded, (parts) => recover(loaded, parts, files));
  },
});

async function holdAll(loaded: Config, files: Files): Promise<void> {
  const keys = await openKeys(loaded, { prompt });
  try {
    // A wrong file is refused before anything changes.
    await vouched(loaded, keys, logsOf(loaded), files);
    for (const path of await accept(loaded, keys)) say(`Moved a corrupt file to ${path}.`);
    say('The state has a new identity, and no other copy of it can sign again.');
  } finally {
    await closeKeys(keys);
  }
}

/** Largest first, so that a running server never sees a log let go at an older tree. */
async function vouched(
  loaded: Config,
  keys: readonly Verifier[],
  logs: Logs,
  files: Files,
): Promise<Vouched[]> {
  const ours = [...keys, ...retiredKeys(loaded)];
  const signed: Vouched[] = [];
  for (const [name, checkpoint] of files) {
    const log = await logs.get(checkpoint.origin);
    signed.push(within(name, () => openOwnCheckpoint(checkpoint, ours, log)));
  }
  return signed.sort((a, b) => Number(b.size - a.size || b.time - a.time));
}

async function recover(loaded: Config, { state, keys }: Parts, files: Files): Promise<number> {
  const logs = logsOf(loaded, state);
  const seen = new Set<string>();
  let code = 0;
  for (const signed of await vouched(loaded, keys, logs, files)) {
    const outcome = await recoverLog(state, signed);
    if (seen.has(signed.origin)) continue;
    seen.add(signed.origin);
    if (outcome === 'older') {
      say(
        `${quote(signed.origin)} is unchanged: size ${signed.size} is below the stored one. Find a newer checkpoint.`,
      );
      code = 1;
    } else {
      print([`${signed.origin}: ${outcome === 'raised' ? 'raised to' : 'confirmed at'} size ${signed.size}`]);
    }
  }
  const held = (await overview(state, logs)).filter(({ status }) => status === 'held').length;
  say(
    held === 0
      ? 'No known log is held.'
      : `Logs held: ${held}. "cosigner logs" lists them. Give "cosigner state recover" the newest checkpoint that ` +
          'we cosigned for each, or run "cosigner state release" at your own risk.',
  );
  return code;
}
