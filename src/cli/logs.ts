// `cosigner logs` lists the known logs, each with its stored tree and its status.

import { loadConfig, logsOf } from '../config/load.ts';
import { overview } from '../server/overview.ts';
import { base64 } from '../formats/encoding.ts';
import { formatTime } from '../formats/time.ts';
import { command, config, json } from './command.ts';
import { lookAtStateOf } from './open.ts';
import { printJson, printTable, say } from './io.ts';

export default command({
  options: { config, json },
  examples: [
    ['logs', 'Show each log with its size and the time of its last cosignature'],
    ['logs --json', 'The same, with roots and keys'],
  ],
  async run(options) {
    const loaded = loadConfig(options.config);
    const rows = await lookAtStateOf(loaded, (state) => overview(state, logsOf(loaded, state)));
    if (options.json) {
      printJson(
        rows.map(({ origin, status, own, keys, qpd, source, head }) => ({
          origin,
          status,
          own,
          size: head?.size ?? null,
          root: head ? base64(head.root) : null,
          signed: head?.time ? formatTime(head.time) : null,
          keys,
          qpd: qpd ?? null,
          source: source ?? null,
        })),
      );
    } else {
      printTable([
        ['ORIGIN', 'SIZE', 'SIGNED', 'STATUS'],
        ...rows.map(({ origin, status, own, head }) => [
          origin,
          head?.size.toString() ?? '-',
          head?.time ? formatTime(head.time) : 'never',
          own ? `${status}, own` : status,
        ]),
      ]);
      if (rows.length === 0)
        say('No log is known. Run "cosigner logs add", or set "logLists", which "cosigner serve" reads.');
    }
    return 0;
  },
});
