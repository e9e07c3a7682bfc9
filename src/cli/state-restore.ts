// `cosigner state restore` rebuilds a lost, corrupt or outdated state from its ledger.

import { loadConfig } from '../config/load.ts';
import { restore } from '../operations/restore.ts';
import { command, config } from './command.ts';
import { sayAlarm, withKeys } from './open.ts';
import { say } from './io.ts';

export default command({
  usage: '[BACKUP]',
  operands: [0, 1],
  options: { config },
  examples: [
    ['state restore', 'Rebuild a lost, corrupt or old state from its ledger'],
    ['state restore backup.db', 'Take the evidence of forks from a backup too'],
  ],
  async run(options, [backup]) {
    const loaded = loadConfig(options.config);
    const { trees, aside, wasCorrupt } = await withKeys(loaded, (keys) =>
      restore(loaded, keys, backup, { onEvent: sayAlarm }),
    );
    if (wasCorrupt) say('The old state was corrupt, so some of its evidence of forks may be missing.');
    if (aside !== undefined) say(`Moved the old state to ${aside}.`);
    say(`Restored the state. Trees: ${trees}.`);
    return 0;
  },
});
