// `cosigner sign-checkpoint` signs a checkpoint of an own log, that is, a log whose key this cosigner holds.

import { loadConfig } from '../config/load.ts';
import { splitUnsignedCheckpoint } from '../formats/checkpoint.ts';
import { proofOptions, toRequest } from './checkpoint-input.ts';
import { command, config } from './command.ts';
import { withEngine } from './open.ts';
import { write } from './io.ts';
import { readCheckpoint } from './tiles-input.ts';

export default command({
  usage: '[FILE]',
  operands: [0, 1],
  options: { config, ...proofOptions },
  examples: [
    [
      'sign-checkpoint request.txt',
      'Take an add-checkpoint body without signatures, and print the signed checkpoint',
    ],
    [
      'sign-checkpoint unsigned --proof proof.txt',
      'Take origin, size and root, with a proof from the last signed size',
    ],
    ['sign-checkpoint unsigned --tiles log/', 'Build that proof from the tiles'],
  ],
  async run(options, [file]) {
    const loaded = loadConfig(options.config);
    const { text, tiles } = await readCheckpoint(file ?? '-', options.tiles);
    await withEngine(loaded, async (engine) => {
      const request = await toRequest(engine, text, { proof: options.proof, tiles }, () => {
        const tree = splitUnsignedCheckpoint(text);
        return { log: engine.logs.findOwn(tree.origin), tree };
      });
      write((await engine.signCheckpoint(request)).note);
    });
    return 0;
  },
});
