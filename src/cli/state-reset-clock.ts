// `cosigner state reset-clock` sets stored timestamps that lie in the future back to the current time.

import { loadConfig } from '../config/load.ts';
import { resetClock } from '../operations/reset-clock.ts';
import { formatTime } from '../formats/time.ts';
import { command, config } from './command.ts';
import { withStateOf } from './open.ts';
import { print, say } from './io.ts';

export default command({
  options: { config },
  examples: [['state reset-clock', 'After the clock was far ahead and has been set right']],
  async run(options) {
    const ahead = await withStateOf(loadConfig(options.config), (state) => resetClock(state, Date.now));
    print(ahead.map(({ origin, time }) => `${origin}: was last signed at ${formatTime(time)}`));
    const now = formatTime(Math.floor(Date.now() / 1000));
    say(
      ahead.length > 0
        ? `These logs go on from ${now}.`
        : `No timestamp is later than ${now}: nothing has changed.`,
    );
    return 0;
  },
});
