// `cosigner state backup` copies the state to a new SQLite file.

import { backUp } from '../operations/backup.ts';
import { loadConfig } from '../config/load.ts';
import { command, config } from './command.ts';
import { withStateOf } from './open.ts';
import { say } from './io.ts';

export default command({
  usage: 'FILE',
  operands: [1, 1],
  options: { config },
  examples: [['state backup "backup-$(date +%F).db"', 'Copy the state, also while "serve" runs']],
  async run(options, [file = '']) {
    const { trees, hasLedger } = await withStateOf(loadConfig(options.config), async (state) => ({
      trees: await backUp(state, file),
      hasLedger: state.replicas.ledger !== undefined,
    }));
    const use = hasLedger
      ? `To use it, run "cosigner state restore ${file}".`
      : 'Once restored, it signs only after "cosigner state recover --accept".';
    say(`Wrote ${file}. Trees: ${trees}. ${use}`);
    return 0;
  },
});
