// `cosigner logs add` adds a log to the state, so that it is served at once.

import { isUrl } from '../client/http.ts';
import { fetchCheckpoint } from '../client/log-files.ts';
import { loadConfig, logsOf } from '../config/load.ts';
import { originOddity } from '../config/warnings.ts';
import { misconfigured, within } from '../errors.ts';
import { parseSignedCheckpoint } from '../formats/checkpoint.ts';
import { parseQpd } from '../formats/log-list.ts';
import { quote } from '../formats/text.ts';
import { parseLogKey, type Vkey } from '../formats/vkey.ts';
import { addLog } from '../operations/edit-logs.ts';
import { openCheckpoint } from '../trust/open.ts';
import { Verifier } from '../trust/verifier.ts';
import { command, config, parsed, value } from './command.ts';
import { readInput, say } from './io.ts';
import { logKeyOrFile } from './key-input.ts';
import { withStateOf } from './open.ts';

export default command({
  usage: 'KEY [CHECKPOINT]',
  operands: [1, 2],
  options: {
    config,
    origin: value("The first line of the log's checkpoints. By default CHECKPOINT's, or else the key's name"),
    qpd: value('How many times a day its tree may grow. By default there is no limit'),
  },
  examples: [
    ['logs add log.vkey', 'Add a log by its vkey, or by a file that holds it'],
    [
      'logs add log.vkey https://log.example.com/checkpoint',
      "Take the origin from a checkpoint's URL or file, and check the key against it",
    ],
  ],
  async run(options, [argument = '', location]) {
    const loaded = loadConfig(options.config);
    const text = logKeyOrFile('KEY', argument);
    const qpd = parsed('--qpd', options.qpd, parseQpd);
    const key = parseLogKey(text);
    const origin =
      location === undefined ? typedOrigin(options.origin ?? key.name) : await signedOrigin(location, key);
    if (origin !== (options.origin ?? origin))
      throw misconfigured(`the checkpoint's origin is ${quote(origin)}. Leave out --origin`);
    await withStateOf(loaded, async (state) => {
      const logs = logsOf(loaded, state);
      const added = await addLog(state, logs, { origin, keys: [text], qpd });
      say(added ? `Added ${quote(origin)}.` : `${quote(origin)} is known already.`);
      if ((await logs.get(origin))?.disabled) say('It is disabled. See "cosigner logs enable --help".');
    });
    return 0;
  },
});

function typedOrigin(origin: string): string {
  const oddity = originOddity(origin);
  if (oddity === undefined) return origin;
  throw misconfigured(`${oddity}. If they do, give one of them in place of --origin`);
}

async function signedOrigin(location: string, key: Vkey): Promise<string> {
  const note = isUrl(location) ? await fetchCheckpoint(location) : await readInput(location);
  return within(location, () => openCheckpoint(parseSignedCheckpoint(note), [new Verifier(key)]).origin);
}
