// `cosigner cosign` cosigns one checkpoint of another log, without running a server.

import { loadConfig } from '../config/load.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { openCheckpoint } from '../trust/open.ts';
import { proofOptions, toRequest } from './checkpoint-input.ts';
import { command, config } from './command.ts';
import { withEngine } from './open.ts';
import { write } from './io.ts';
import { readCheckpoint } from './tiles-input.ts';

const mirrorCode = (): Promise<typeof import('./cosign-mirror.ts')> => import('./cosign-mirror.ts');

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
    [
      'cosign --tiles https://log.example.com',
      "Fetch the log's own checkpoint, and build the proof. A mirror fetches the entries too",
    ],
  ],
  async run(options, [file]) {
    const loaded = loadConfig(options.config);
    const { text, tiles } = await readCheckpoint(file, options.tiles);
    await withEngine(loaded, async (engine, mirror) => {
      if (mirror) {
        const { cosignOnMirror } = await mirrorCode();
        write(await cosignOnMirror(mirror, text, { proof: options.proof, tiles }));
        return;
      }
      const request = await toRequest(engine, text, { proof: options.proof, tiles }, async () => {
        const checkpoint = parseSignedCheckpoint(text);
        const log = await engine.logs.find(checkpoint.origin, 'public');
        // No tile is fetched for a tree that the log has not signed.
        return { log, tree: openCheckpoint(checkpoint, log.keys) };
      });
      write((await engine.addCheckpoint(request)).note);
    });
    return 0;
  },
});
