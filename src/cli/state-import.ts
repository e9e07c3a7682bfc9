// `cosigner state import` takes over another witness's state. For one of our own states it calls state-move.ts.

import {
  type Foreign,
  readLitewitness,
  readOmniwitness,
  readSigsumWitness,
} from '../operations/import/witnesses.ts';
import { loadConfig, logsOf, retiredKeys } from '../config/load.ts';
import { type ImportResult, importState } from '../operations/import/import.ts';
import { misconfigured, within } from '../errors.ts';
import { parsePublicKey } from '../formats/public-key.ts';
import { quote } from '../formats/text.ts';
import { keyLabel, sigsumLogKey, type Vkey } from '../formats/vkey.ts';
import { namesServer } from '../store/postgres/url.ts';
import { proofsFrom } from './checkpoint-input.ts';
import { command, config, flag, json, parsed, value, values } from './command.ts';
import { withDependencies } from './open.ts';
import { printJson, printTable, say } from './io.ts';
import { keyOrFile } from './key-input.ts';
import { importOwn, OWN_KINDS } from './state-move.ts';

const READERS: Record<string, (path: string, logKeys: readonly Vkey[], ours: readonly Vkey[]) => Foreign> = {
  litewitness: readLitewitness,
  omniwitness: readOmniwitness,
  'sigsum-witness': readSigsumWitness,
};

export default command({
  usage: '--from KIND FILE',
  operands: [1, 1],
  options: {
    config,
    json,
    from: {
      ...value('Whose state FILE is'),
      choices: [...Object.keys(READERS), ...OWN_KINDS],
      demandOption: true,
    },
    'dry-run': flag('Check and report, but change nothing'),
    log: value("For sigsum-witness: the log's public key or its file, unless the config has it"),
    anchor: value(
      "For sqlite and postgres: that state's file anchor, unless it is this config's or lies beside FILE",
    ),
    proof: values(
      'A consistency proof between a tree that we hold and the imported one, one base64 hash a line',
    ),
    tiles: values('The tlog-tiles folder or URL of a log, from which such a proof is built'),
  },
  examples: [
    ['state import --from litewitness --dry-run litewitness.db', 'See what would be taken over'],
    ['state import --from omniwitness witness.db', 'Take over from a witness that has been stopped for good'],
    ['state import --from sigsum-witness --log log.key.pub state.cth', "Take over one Sigsum log's state"],
    ['state import --from sqlite state.db', "Move our own state into the config's postgres:// state"],
    [
      'state import --from postgres postgres://cosigner@db/witness',
      "Move it back into the config's SQLite file",
    ],
  ],
  async run({ from, 'dry-run': dryRun = false, ...options }, [file = '']) {
    if (options.log !== undefined && from !== 'sigsum-witness')
      throw misconfigured('--log is only for sigsum-witness');
    const loaded = loadConfig(options.config);
    if (OWN_KINDS.includes(from)) {
      if (options.proof ?? options.tiles)
        throw misconfigured('our own state is moved as it is, and needs no proof');
      await importOwn(loaded, file, { ...options, from, dryRun });
      return 0;
    }
    if (namesServer(file)) throw misconfigured(`--from ${from} takes a file`);
    if (options.anchor !== undefined) throw misconfigured('--anchor is only for sqlite and postgres');
    const given = parsed('--log', options.log, (text) => [
      sigsumLogKey(parsePublicKey(keyOrFile(text)).publicKey),
    ]);
    const proofs = proofsFrom(options.proof ?? [], options.tiles ?? []);
    const retired = retiredKeys(loaded);
    const { result, bastions = [] } = await withDependencies(loaded, async (dependencies) => {
      const logs = logsOf(loaded, dependencies.state);
      const logKeys = given ?? logs.configured().flatMap(({ keys }) => keys);
      const foreign = within(
        file,
        () => READERS[from]?.(file, logKeys, [...retired, ...dependencies.keys]) as Foreign,
      );
      if (foreign.warning !== undefined) say(foreign.warning);
      const request = { ...foreign, source: from, retiredKeys: retired, proofs, dryRun };
      return { result: await importState(dependencies, logs, request), bastions: foreign.bastions };
    });
    if (options.json)
      printJson({ dryRun, logs: result.logs, awaitedKeys: result.awaited.map(keyLabel), bastions });
    else
      printTable([
        ['ORIGIN', 'SIZE', 'TREE', 'LOG'],
        ...result.logs.map(({ origin, size, tree, log }) => [origin, String(size), tree, log]),
      ]);
    advise(result, bastions);
    say(
      dryRun
        ? 'This was a dry run: nothing has changed.'
        : `Imported. Never start ${from} with this key again.`,
    );
    return 0;
  },
});

function advise({ logs, awaited }: ImportResult, bastions: readonly string[]): void {
  for (const { origin, warning } of logs) if (warning !== undefined) say(`${quote(origin)}: ${warning}.`);
  if (logs.some(({ log }) => log === 'no keys'))
    say('To go on serving the logs with "no keys", add them to "logs".');
  if (bastions.length > 0)
    say(
      `It used the bastions ${bastions.map(quote).join(', ')}. To keep them, set "bastion", and have them allow its new key.`,
    );
  for (const key of awaited) {
    say(
      `The key ${keyLabel(key)} is not shown to have signed this state, and still waits for its own import or for "cosigner init --unused-key".`,
    );
  }
}
