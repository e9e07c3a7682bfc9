// `cosigner state backup` copies the state to a new SQLite file.

import { backUp } from '../operations/backup.ts';
import { loadConfig } from '../config/load.ts';
import { storedTop } from '../service/open.ts';
import { command, config } from './command.ts';
import { lookAtStateOf } from './open.ts';
import { say } from './io.ts';

export default command({
  usage: 'FILE',
  operands: [1, 1],
  options: { config },
  examples: [['state backup "backup-$(date +%F).db"', 'Copy the state, also while "serve" runs']],
  async run(options, [file = '']) {
    const loaded = loadConfig(options.config);
    const trees = await lookAtStateOf(loaded, (state) => backUp(state, file));
    const { header, old } = await storedTop(loaded);
    const hasLedger = typeof (header ?? old)?.identity.ledger === 'object';
    const use = hasLedger
      ? `To use it, run "cosigner state restore ${file}".`
      : 'Once restored, it signs only after "cosigner state recover --accept".';
    say(`Wrote ${file}. Trees: ${trees}. ${use}`);
    return 0;
  },
});
