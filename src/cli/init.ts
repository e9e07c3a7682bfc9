// `cosigner init` writes a new config if asked to, and creates the keys, state, ledger and anchor that it lacks.

import { existsSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { parseArgs } from 'node:util';
import { withAbsolutePaths } from '../../signers/pkcs11/uri.ts';
import { anchorPath } from '../service/anchor.ts';
import { bastionKey } from '../service/bastion.ts';
import { setConfigKey } from '../config/edit.ts';
import { checkConfig, type Config, configPath, loadConfig, pathIn } from '../config/load.ts';
import { provision } from '../operations/init.ts';
import { fromSigner, misconfigured, within } from '../errors.ts';
import { fileError } from '../files.ts';
import { encodeVkey, keyLabel, parseLogKey } from '../formats/vkey.ts';
import { defaultLedgerFile } from '../service/ledger-place.ts';
import { command, config, flag, value, values } from './command.ts';
import { sayAlarm } from './open.ts';
import { say, write } from './io.ts';
import { ledgerSetting, sayLedger, withLedger } from './ledger-input.ts';
import { prompt } from './prompt.ts';

const ALGORITHMS = ['ed25519', 'ml-dsa-44'] as const;

export default command({
  options: {
    config,
    name: value('Write a new config for this cosigner name. Without it, make what an existing config lacks'),
    pkcs11: value('The RFC 7512 URI of the Ed25519 key, which is generated on the token if absent'),
    algorithm: { ...values('Which keys to make. By default, both'), choices: ALGORITHMS },
    log: values("A log's vkey, or a Sigsum log's key in hex"),
    origin: values("The origin of the --log before it, if that is not its key's name"),
    'own-log': flag('Be a log whose origin is the name, with a plain Ed25519 log key (0x01)'),
    ledger: value("The ledger's SQLite path or postgres:// URL, or none. By default a file beside the state"),
    join: {
      ...flag('Anchor one more instance to a state that it shares in PostgreSQL'),
      conflicts: ['name', 'unused-key'],
    },
    'unused-key': flag('Vouch that the existing keys that were added last have never signed a checkpoint'),
  },
  examples: [
    [
      "init --name witness.example.com/w1 --pkcs11 'pkcs11:token=witness;object=cosigner?module-name=softhsm2&pin-source=file:pin'",
      'Keep the Ed25519 key on a token',
    ],
    [
      'init --name witness.example.com/w1 --log "$VKEY" --origin \'go.sum database tree\'',
      'Use key files, and know one log',
    ],
    ['init --name log.example.com/2027 --own-log', "Sign one's own log"],
    ['init', 'Make the keys and state that a config written by hand lacks'],
    ['init --join', 'On one more machine with the same keys and a postgres:// state'],
  ],
  async run(options) {
    const { name, pkcs11, algorithm = ALGORITHMS, 'own-log': own = false } = options;
    const file = configPath(options.config);
    const stray = (['pkcs11', 'algorithm', 'log', 'origin', 'own-log'] as const).find(
      (option) => options[option] !== undefined,
    );
    if (name === undefined && stray) throw misconfigured(`--${stray} is for a new config, and needs --name`);

    const ledger = options.ledger === undefined ? undefined : ledgerSetting(file, options.ledger);
    const draft =
      name === undefined
        ? undefined
        : { name, keys: draftKeys(algorithm, pkcs11, own), ...draftRest(name, own, ledger) };
    const loaded = draft ? prepare(file, draft) : withLedger(loadConfig(file), ledger);
    const made = await provision(loaded, {
      prompt,
      onEvent: sayAlarm,
      unusedKey: options['unused-key'],
      join: options.join,
    });
    const { keys, generated, vouched, anchor, fallback, waiting } = made;
    for (const key of generated) say(`Generated the ${key.signer.algorithm} key ${keyLabel(key)}.`);
    for (const key of vouched) say(`Took your word that the key ${keyLabel(key)} has never signed.`);
    if (options['unused-key'] && waiting)
      say(
        '--unused-key speaks only for the newest keys. For an older one, run it with the newer ones left out of "keys".',
      );
    sayLedger(loaded, made.ledger);
    if (fallback !== undefined) say(`The token cannot hold the anchor, so a file does: ${fallback}.`);
    if (anchor === 'file')
      say(
        `The anchor is ${anchorPath(loaded)}. Keep it out of backups, and on another volume than the state.`,
      );
    const bastion = await bastionKey(loaded, keys, { generate: true });
    if (bastion) say(`Ask each bastion's operator to allow the key hash ${bastion.hash}.`);
    if (draft)
      save(file, {
        ...draft,
        anchor: { backend: anchor, path: anchor === 'file' ? 'anchor.db' : undefined },
      });
    if (!draft && ledger !== undefined) setConfigKey(file, 'ledger', ledger);
    if (draft && loaded.logs.length === 0)
      say('It names no log yet, so every checkpoint would be refused: add "logs" or "logLists" to it.');
    write(keys.map((key) => `${encodeVkey(key)}\n`).join(''));
    say(
      waiting
        ? `Nothing will be signed yet: ${waiting}.`
        : 'Ready. Publish the vkeys, and run "cosigner serve".',
    );
    return 0;
  },
});

function draftKeys(algorithms: readonly string[], pkcs11: string | undefined, own: boolean): object[] {
  if (pkcs11 !== undefined && !algorithms.includes('ed25519')) {
    throw misconfigured('--pkcs11 names an Ed25519 key, so --algorithm must include ed25519');
  }
  return ALGORITHMS.filter((algorithm) => algorithms.includes(algorithm)).map((algorithm) => {
    const type = own && algorithm === 'ed25519' ? 'log' : undefined;
    if (algorithm !== 'ed25519' || pkcs11 === undefined)
      return { backend: 'file', algorithm, type, path: `${algorithm}.pem` };
    try {
      return { backend: 'pkcs11', algorithm, type, uri: withAbsolutePaths(pkcs11, process.cwd()) };
    } catch (error) {
      throw fromSigner(error);
    }
  });
}

function draftRest(name: string, own: boolean, ledger: string | undefined): object {
  const state = 'state.db';
  const logs = [...(own ? [{ origin: name, own }] : []), ...draftLogs()];
  return {
    state,
    ledger: ledger ?? defaultLedgerFile({ name, state }),
    listen: '127.0.0.1:7380',
    subtreeReply: 'bare',
    signSocket: own ? 'sign.sock' : undefined,
    logs,
  };
}

/** An --origin belongs to the --log before it, and only the raw arguments still have that order. */
function draftLogs(): { origin: string; keys: string[] }[] {
  const options = { log: { type: 'string' }, origin: { type: 'string' } } as const;
  const pairs: { key: string; origin?: string }[] = [];
  for (const token of parseArgs({ options, strict: false, tokens: true }).tokens) {
    if (token.kind !== 'option' || token.value === undefined) continue;
    if (token.name === 'log') pairs.push({ key: token.value });
    if (token.name !== 'origin') continue;
    const last = pairs.at(-1);
    if (!last || last.origin !== undefined) throw misconfigured('each --origin must follow its own --log');
    last.origin = token.value;
  }
  const logs = new Map<string, string[]>();
  for (const pair of pairs) {
    const { name } = within('--log', () => parseLogKey(pair.key), 'config');
    logs.set(pair.origin ?? name, [...(logs.get(pair.origin ?? name) ?? []), pair.key]);
  }
  return [...logs].map(([origin, keys]) => ({ origin, keys }));
}

/** Checks the draft config and refuses to overwrite files, before any key or state is created. */
function prepare(file: string, draft: object): Config {
  const checked = checkConfig(file, draft);
  for (const path of [file, pathIn(checked, checked.state)]) {
    if (existsSync(path))
      throw misconfigured(`${path} exists, and init overwrites nothing. Use another folder`);
  }
  try {
    mkdirSync(dirname(file), { recursive: true });
  } catch (error) {
    throw fileError('create', dirname(file), error);
  }
  return checked;
}

function save(file: string, draft: object): void {
  try {
    writeFileSync(file, `${JSON.stringify(draft, null, 2)}\n`, { flag: 'wx', flush: true });
  } catch (error) {
    throw fileError('write', file, error);
  }
  say(`Wrote ${file}.`);
}
