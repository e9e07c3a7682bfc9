import { loadConfig, selfOf } from '../config/load.ts';
import { withState } from '../config/open.ts';
import { Logs } from '../engine/logs.ts';
import { overview } from '../engine/overview.ts';
import { base64 } from '../formats/encoding.ts';
import { formatTime } from '../formats/time.ts';
import { encodeVkey } from '../formats/vkey.ts';
import { command, config, json } from './command.ts';
import { printJson, printTable } from './io.ts';

export default command({
  options: { config, json },
  examples: [
    ['logs', 'Show each log with its size and the time of its last cosignature'],
    ['logs --json', 'The same, with roots and keys'],
  ],
  async run(options) {
    const loaded = loadConfig(options.config);
    const rows = await withState(loaded, (state) => overview(state, new Logs(selfOf(loaded), loaded.logs)));
    if (options.json) {
      printJson(
        rows.map(({ origin, status, log, head }) => ({
          origin,
          status,
          own: log?.own ?? false,
          size: head?.size ?? null,
          root: head ? base64(head.root) : null,
          signed: head?.time ? formatTime(head.time) : null,
          keys: log?.keys.map(encodeVkey) ?? [],
          qpd: log?.qpd ?? null,
        })),
      );
    } else {
      printTable([
        ['ORIGIN', 'SIZE', 'SIGNED', 'STATUS'],
        ...rows.map(({ origin, status, log, head }) => [
          origin,
          head?.size.toString() ?? '-',
          head?.time ? formatTime(head.time) : 'never',
          log?.own ? `${status}, own` : status,
        ]),
      ]);
    }
    return 0;
  },
});
