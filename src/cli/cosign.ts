import { loadConfig } from '../config/load.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { signedText } from '../formats/text.ts';
import { proofOptions, toRequest } from './checkpoint-input.ts';
import { command, config } from './command.ts';
import { withEngine } from './engine.ts';
import { readInput, write } from './io.ts';

export default command({
  usage: '[FILE]',
  operands: [0, 1],
  options: { config, ...proofOptions },
  examples: [
    ['cosign request.txt', 'Take an add-checkpoint body, and print the cosigned checkpoint'],
    [
      'cosign checkpoint --proof proof.txt',
      'Take a signed checkpoint, with a proof from the size that "cosigner logs" shows',
    ],
  ],
  async run(options, [file]) {
    const loaded = loadConfig(options.config);
    const text = signedText(await readInput(file), 'the input');
    await withEngine(loaded, async (engine) => {
      const request = await toRequest(engine, text, options, () => {
        const tree = parseSignedCheckpoint(text);
        return { log: engine.logs.find(tree.origin, 'public'), tree };
      });
      write((await engine.addCheckpoint(request)).note);
    });
    return 0;
  },
});
