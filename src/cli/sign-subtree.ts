// `cosigner sign-subtree` signs a subtree of a checkpoint that has already been signed.

import { loadConfig } from '../config/load.ts';
import { command, config } from './command.ts';
import { withEngine } from './open.ts';
import { readInput, write } from './io.ts';

export default command({
  usage: '[FILE]',
  operands: [0, 1],
  options: { config },
  examples: [['sign-subtree request.txt', 'Take a sign-subtree body, and print the ML-DSA signature']],
  async run(options, [file]) {
    const loaded = loadConfig(options.config);
    const request = await readInput(file);
    await withEngine(loaded, async (engine) =>
      write((await engine.signSubtree(request, 'local', loaded.subtreeReply)).signatures),
    );
    return 0;
  },
});
