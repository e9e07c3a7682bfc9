// `cosigner state release` ends a hold without evidence of what was last signed, at the operator's own risk.

import { loadConfig, logsOf } from '../config/load.ts';
import { releaseAll, releaseLog } from '../operations/holds.ts';
import { misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { logNamed } from '../state/head.ts';
import { command, config, flag } from './command.ts';
import { withStateOf } from './open.ts';
import { print, say } from './io.ts';

const NO_HOLD = 'There was no hold to end.';
const RISK =
  'If we have cosigned a larger tree than the stored one, the log can now get a fork of it cosigned.';
const DISPUTED =
  'The stored tree may never have been given out, so a smaller tree that we cosigned can be forked too.';

export default command({
  usage: 'ORIGIN | --all',
  operands: [0, 1],
  options: { config, all: flag('End the hold for every log, and for those that are added later') },
  examples: [
    ["state release 'go.sum database tree'", 'Sign this log again from its stored tree, at your own risk'],
    ['state release --all', 'The same for every log'],
  ],
  async run(options, [origin]) {
    if ((origin === undefined) !== (options.all ?? false))
      throw misconfigured('give one origin, or --all. See "cosigner state release --help"');
    const loaded = loadConfig(options.config);
    return withStateOf(loaded, async (state) => {
      if (origin !== undefined) {
        const { head } = await state.read(logNamed(origin));
        const size = await releaseLog(state, origin, (await logsOf(loaded, state).get(origin)) !== undefined);
        if (size !== undefined) print([`${origin}: released at size ${size}`]);
        say(size === undefined ? NO_HOLD : RISK);
        if (head?.hold?.kind === 'disputed') say(DISPUTED);
        return 0;
      }
      const { ended, held } = await releaseAll(state);
      if (ended) print([held.length > 0 ? 'The other logs are released.' : 'Every log is released.']);
      if (ended || held.length === 0) say(ended ? RISK : NO_HOLD);
      for (const { origin: name, hold } of held) {
        const reason =
          hold?.kind === 'disputed'
            ? 'the copies disagreed about it'
            : 'a cosignature of ours had been forgotten';
        say(`${quote(name)} stays held, because ${reason}. Recover it, or release it by name.`);
      }
      return held.length > 0 ? 1 : 0;
    });
  },
});
