// `cosigner collect` gathers cosignatures on a checkpoint from the witnesses of a policy.

import { collect } from '../client/collect.ts';
import { misconfigured } from '../errors.ts';
import { parseDuration } from '../formats/time.ts';
import { shortfall } from '../trust/quorum.ts';
import { command, flag, json, parsed, value } from './command.ts';
import { printJson, say, write } from './io.ts';
import { policyOptions, readPolicy } from './policy-input.ts';
import { quorumTree } from './quorum-tree.ts';
import { readCheckpoint, tilesOption } from './tiles-input.ts';

export default command({
  usage: '[FILE]',
  operands: [0, 1],
  options: {
    ...policyOptions,
    key: { ...policyOptions.key, describe: "The log's key, if the policy does not list it" },
    tiles: tilesOption,
    'until-quorum': flag('Stop as soon as the quorum is met'),
    timeout: value('The deadline for all witnesses, such as 5s. By default 10s'),
    json,
  },
  examples: [
    ['collect --policy policy --tiles log/ > cosigned', "Gather cosignatures on the log's own checkpoint"],
    [
      'collect --policy policy --tiles https://log.example.com --until-quorum checkpoint',
      'Wait for no more witnesses than needed',
    ],
  ],
  async run(options, [file]) {
    if (options.policy === undefined)
      throw misconfigured('name the witnesses and their URLs with --policy FILE');
    const policy = readPolicy(options);
    const seconds = parsed('--timeout', options.timeout, parseDuration);
    const { text, tiles } = await readCheckpoint(file, options.tiles);
    const { note, quorum } = await collect(text, policy, {
      tiles,
      origin: options.origin,
      untilQuorum: options['until-quorum'],
      timeoutMs: seconds && seconds * 1000,
    });
    if (options.json) printJson({ note: quorum.met ? note : null, quorum });
    else quorumTree(quorum).forEach(say);
    if (!quorum.met) throw shortfall(quorum);
    if (!options.json) write(note);
    return 0;
  },
});
