// `cosigner keys retire` takes a key out of use, which ends a rotation. It never destroys the key.

import { existsSync } from 'node:fs';
import { loadConfig } from '../config/load.ts';
import { quote } from '../formats/text.ts';
import { keyLabel } from '../formats/vkey.ts';
import { retireKey } from '../operations/edit-keys.ts';
import { command, config, flag } from './command.ts';
import { say } from './io.ts';
import { keyOrFile, pastedKey } from './key-input.ts';
import { placeOf } from './keys.ts';
import { sayAlarm } from './open.ts';
import { prompt } from './prompt.ts';

export default command({
  usage: 'VKEY|ID',
  operands: [1, 1],
  options: {
    config,
    stolen: flag('Leave it out of "retiredKeys", so that its signatures no longer count as ours'),
  },
  examples: [
    ['keys retire 5f2a9c1e', 'Stop signing with the key that "cosigner keys" shows with this ID'],
    ['keys retire --stolen 5f2a9c1e', 'The same for a key that someone else may have'],
  ],
  async run({ config: file, stolen }, [argument = '']) {
    const loaded = loadConfig(file);
    const name = (existsSync(argument) ? keyOrFile(argument) : (pastedKey(argument) ?? argument)).trim();
    const { key, settings, disputed } = await retireKey(loaded, name, { stolen, prompt, onEvent: sayAlarm });
    if (!settings) say(`${keyLabel(key)} was out of use already.`);
    else {
      say(`Retired ${keyLabel(key)}. Restart "cosigner serve", which may sign with it until then.`);
      say(`Nothing was deleted from ${placeOf(loaded, settings)}.`);
    }
    if (settings && !loadConfig(loaded.file).keys.some(({ algorithm }) => algorithm === settings.algorithm))
      say(
        `Warning: no ${settings.algorithm} key is left. To make one, run "cosigner keys add --algorithm ${settings.algorithm}".`,
      );
    if (stolen)
      say('Its signatures no longer count as ours. Tell logs and clients to drop it from their policies.');
    for (const origin of disputed)
      say(
        `Only stolen keys have signed the stored tree of ${quote(origin)}. Give "cosigner state recover" the newest checkpoint that another of our keys has cosigned.`,
      );
    return 0;
  },
});
