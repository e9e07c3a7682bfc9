// `cosigner prove` builds a .tlog-proof for one leaf from the log's tiles.

import { prove } from '../client/prove.ts';
import { misconfigured } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { parseDecimal } from '../formats/encoding.ts';
import { MAX_INPUT_BYTES } from '../formats/text.ts';
import { verifyCheckpoint } from '../trust/judge.ts';
import { command, parsed, value } from './command.ts';
import { write } from './io.ts';
import { policyOptions, readPolicy } from './policy-input.ts';
import { readCheckpoint, tilesOption } from './tiles-input.ts';

export default command({
  usage: '[FILE]',
  operands: [0, 1],
  options: {
    tiles: tilesOption,
    index: value("The leaf's index, from 0"),
    extra: value('A file whose bytes go into the proof, unauthenticated'),
    ...policyOptions,
  },
  examples: [
    ['prove --tiles log/ --index 42 cosigned > entry.tlog-proof', 'Prove a leaf in a cosigned checkpoint'],
    [
      'prove --tiles https://log.example.com --index 42 --policy policy',
      "Use the log's own checkpoint, if it meets the policy",
    ],
  ],
  async run(options, [file]) {
    const index = parsed('--index', options.index, (text) => parseDecimal(text, 'the index'));
    const usage = misconfigured('give the log with --tiles, and the leaf with --index');
    if (index === undefined || options.tiles === undefined) throw usage;
    const extra = parsed('--extra', options.extra, (path) => readFileUpTo(path, MAX_INPUT_BYTES));
    const { text, tiles } = await readCheckpoint(file, options.tiles);
    if (!tiles) throw usage;
    if ((options.policy ?? options.key ?? options.origin) !== undefined)
      verifyCheckpoint(text, readPolicy(options), { origin: options.origin });
    write(await prove(text, { tiles, index, extra }));
    return 0;
  },
});
