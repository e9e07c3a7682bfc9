// `cosigner keys` lists our keys, with the place where each is kept.

import { type Config, loadConfig, pathIn, retiredKeys } from '../config/load.ts';
import type { KeySettings } from '../config/schema.ts';
import { explain } from '../errors.ts';
import { publicKeyOf } from '../formats/public-key.ts';
import { encodeVkey, keyLabel, type Vkey } from '../formats/vkey.ts';
import { withEachKey } from '../operations/edit-keys.ts';
import { command, config, json } from './command.ts';
import { EXIT_CODE } from './exit-code.ts';
import { printJson, printTable, say } from './io.ts';
import { prompt } from './prompt.ts';

export default command({
  options: { config, json },
  examples: [['keys', 'Show each key with its ID and its place, and the retired ones']],
  async run(options) {
    const loaded = loadConfig(options.config);
    const entries = await withEachKey(loaded, prompt, (opened) => opened);
    const rows = [
      ...entries.map(({ settings, key }) =>
        row(key, settings.algorithm, key ? 'in use' : 'unreachable', placeOf(loaded, settings)),
      ),
      ...retiredKeys(loaded).map((key) => row(key, publicKeyOf(key).algorithm, 'retired', null)),
    ];
    if (options.json) printJson(rows);
    else {
      const cells = rows.map(({ id, algorithm, status, place }) => [
        id ?? '?',
        algorithm,
        status,
        place ?? '-',
      ]);
      printTable([['ID', 'ALGORITHM', 'STATUS', 'PLACE'], ...cells]);
    }
    const errors = entries.flatMap(({ error }) => error ?? []);
    for (const error of errors) say(explain(error));
    return errors[0] ? EXIT_CODE[errors[0].code] : 0;
  },
});

interface Row {
  readonly id: string | null;
  readonly algorithm: string;
  readonly status: string;
  readonly place: string | null;
  readonly vkey: string | null;
}

function row(key: Vkey | undefined, algorithm: string, status: string, place: string | null): Row {
  return {
    id: key ? keyLabel(key).slice(-8) : null,
    algorithm,
    status,
    place,
    vkey: key ? encodeVkey(key) : null,
  };
}

export function placeOf(config: Config, key: KeySettings): string {
  if (key.backend === 'pkcs11') return key.uri.replace(/\?.*/s, '');
  return key.backend === 'file' ? pathIn(config, key.path) : `the ssh-agent at ${pathIn(config, key.socket)}`;
}
