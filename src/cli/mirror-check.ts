// `cosigner mirror check` reads all of a mirror's storage, and checks it against the signed roots.

import { loadConfig } from '../config/load.ts';
import { misconfigured } from '../errors.ts';
import { quote } from '../formats/text.ts';
import { checkLog } from '../mirror/full-check.ts';
import { overview } from '../server/overview.ts';
import { checkRunning } from '../state/identity.ts';
import { command, config } from './command.ts';
import { print, say } from './io.ts';
import { withEngine } from './open.ts';

export default command({
  usage: '[ORIGIN]',
  operands: [0, 1],
  options: { config },
  examples: [['mirror check', 'Check every entry and tile of every log. It can run beside "cosigner serve"']],
  run(options, [only]) {
    const loaded = loadConfig(options.config);
    return withEngine(loaded, async (engine, mirror) => {
      if (!mirror) throw misconfigured(`${loaded.file} has no "mirror", so there is no storage to check`);
      const logs = (await overview(engine.state, engine.logs)).filter(
        ({ origin }) => origin === (only ?? origin),
      );
      if (only !== undefined && logs.length === 0)
        throw misconfigured(`the log ${quote(only)} is not known here. See "cosigner logs"`);
      // Every log's stored checkpoint is looked at first, because the first one that was forgotten halts the state.
      for (const { origin } of logs) {
        const log = await engine.logs.get(origin);
        if (log) await mirror.noticeStored(log);
      }
      checkRunning((await engine.state.read()).header.identity);
      let isWhole = true;
      for (const { origin, head, pendingSize } of logs) {
        if (!head && pendingSize === undefined) continue;
        const { size, damage } = await checkLog(mirror, origin);
        isWhole &&= !damage;
        print([
          damage
            ? `${origin}: ${damage.finding}. The entries from ${damage.from} on must be stored again`
            : `${origin}: all ${size} signed entries are there, and lead to the signed root`,
        ]);
      }
      if (!isWhole)
        say(
          'Such a log gets no signature until its next upload, or "cosigner cosign --tiles URL", has done that.',
        );
      return isWhole ? 0 : 3;
    });
  },
});
