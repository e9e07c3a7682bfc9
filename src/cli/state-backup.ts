import { backUp } from '../operations/backup.ts';
import { loadConfig } from '../config/load.ts';
import { command, config } from './command.ts';
import { withStateOf } from './engine.ts';
import { say } from './io.ts';

export default command({
  usage: 'FILE',
  operands: [1, 1],
  options: { config },
  examples: [['state backup "backup-$(date +%F).db"', 'Copy the state, also while "serve" runs']],
  async run(options, [file = '']) {
    const trees = await withStateOf(loadConfig(options.config), (state) => backUp(state, file));
    say(`Wrote ${file}. Trees: ${trees}. To use it, run "cosigner state restore ${file}".`);
    return 0;
  },
});
