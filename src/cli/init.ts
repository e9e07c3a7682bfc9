// `cosigner init` writes a new config if asked to, and creates the keys, state, ledger and anchor that it lacks.

import { existsSync, mkdirSync } from 'node:fs';
import { dirname } from 'node:path';
import { anchorPath } from '../service/anchor.ts';
import { bastionKey } from '../service/bastion.ts';
import { editConfig, writeNewConfig } from '../config/edit.ts';
import { checkConfig, type Config, configPath, loadConfig, pathIn } from '../config/load.ts';
import { provision } from '../operations/init.ts';
import { misconfigured } from '../errors.ts';
import { fileError } from '../files.ts';
import { encodeVkey, keyLabel } from '../formats/vkey.ts';
import { configWarnings } from '../config/warnings.ts';
import { UnfinishedInit } from '../service/unfinished-init.ts';
import { command, config, flag, value, values } from './command.ts';
import { ALGORITHMS, draftConfig } from './init-draft.ts';
import { sayAlarm, sayRetired } from './open.ts';
import { say, write } from './io.ts';
import { ledgerSetting, placeSetting, sayLedger, withLedger } from './ledger-input.ts';
import { prompt } from './prompt.ts';

export default command({
  options: {
    config,
    name: value('Write a new config for this cosigner name. Without it, make what an existing config lacks'),
    pkcs11: value('The RFC 7512 URI of the Ed25519 key, which is generated on the token if absent'),
    'pkcs11-ml-dsa': value('The same for the ML-DSA-44 key, which needs an object label of its own'),
    algorithm: { ...values('Which keys to make. By default, both'), choices: ALGORITHMS },
    log: values("A log's vkey or a Sigsum log's key, or a file that holds it"),
    origin: values("The origin of the --log before it, if that is not its key's name"),
    'own-log': flag('Be a log whose origin is the name, with a plain Ed25519 log key (0x01)'),
    ledger: value("The ledger's SQLite path or postgres:// URL, or none. By default a file beside the state"),
    listen: value('The HOST:PORT to serve on, or a port of 127.0.0.1. By default 7380'),
    mirror: {
      ...value(
        'Be a mirror with this storage, a folder or s3://BUCKET/PREFIX, and by default one ML-DSA-44 key',
      ),
      conflicts: 'own-log',
    },
    join: {
      ...flag('Anchor one more instance to a state that it shares in PostgreSQL'),
      conflicts: ['name', 'unused-key'],
    },
    'unused-key': flag('Declare that the existing keys that were added last have never signed a checkpoint'),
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
    ['init --name oid/1.3.6.1.4.1.32473.3 --mirror tiles', 'Be a mirror for Merkle Tree Certificates'],
    ['init', 'Make the keys and state that a config written by hand lacks'],
    ['init --join', 'On one more machine with the same keys and a postgres:// state'],
  ],
  async run(options) {
    const {
      name,
      algorithm: algorithms = options.mirror === undefined ? ALGORITHMS : ['ml-dsa-44'],
      'own-log': own = false,
      listen,
    } = options;
    const file = configPath(options.config);
    const stray = (
      ['pkcs11', 'pkcs11-ml-dsa', 'algorithm', 'log', 'origin', 'own-log', 'listen', 'mirror'] as const
    ).find((option) => options[option] !== undefined);
    if (name === undefined && stray) throw misconfigured(`--${stray} is for a new config, and needs --name`);

    const ledger = options.ledger === undefined ? undefined : ledgerSetting(file, options.ledger);
    const storage = options.mirror === undefined ? undefined : placeSetting(file, options.mirror);
    const uris = { ed25519: options.pkcs11, 'ml-dsa-44': options['pkcs11-ml-dsa'] };
    const draft =
      name === undefined ? undefined : draftConfig({ name, algorithms, uris, own, ledger, listen, storage });
    const loaded = draft ? prepare(file, draft) : withLedger(loadConfig(file), ledger);
    const made = await provision(loaded, {
      prompt,
      onEvent: sayAlarm,
      onRetired: sayRetired,
      unusedKey: options['unused-key'],
      join: options.join,
    });
    const { keys, generated, vouched, anchor, fallback, waiting } = made;
    for (const key of generated) say(`Generated the ${key.signer.algorithm} key ${keyLabel(key)}.`);
    for (const key of vouched) say(`Took your word that the key ${keyLabel(key)} has never signed.`);
    if (options['unused-key'] && waiting)
      say(
        '--unused-key applies only to the newest keys. For an older one, run it with the newer ones left out of "keys".',
      );
    sayLedger(loaded, made.ledger);
    if (fallback !== undefined) say(`The token cannot hold the anchor, so a file does: ${fallback}.`);
    if (anchor === 'file')
      say(
        `The anchor is ${anchorPath(loaded)}. Keep it out of backups, and on another volume than the state.`,
      );
    const bastion = await bastionKey(loaded, keys, { generate: true });
    if (bastion) say(`Ask each bastion's operator to allow the key hash ${bastion.hash}.`);
    if (draft) {
      const path = anchor === 'file' ? 'anchor.db' : undefined;
      writeNewConfig(file, { ...draft, anchor: { backend: anchor, path } });
      say(`Wrote ${file}.`);
    }
    if (!draft && ledger !== undefined) editConfig(loaded, [{ key: 'ledger', set: ledger }]);
    new UnfinishedInit(loaded).remove();
    for (const { text } of configWarnings(loaded)) say(`Warning: ${text}.`);
    if (draft && loaded.logs.length === 0)
      say(
        'It names no log yet, so every checkpoint would be refused: run "cosigner logs add", or set "logLists".',
      );
    write(keys.map((key) => `${encodeVkey(key)}\n`).join(''));
    say(
      waiting
        ? `Nothing will be signed yet: ${waiting}.`
        : 'Ready. Publish the vkeys, and run "cosigner serve".',
    );
    return 0;
  },
});

/** Checks the draft config and refuses to overwrite files, before any key or state is created. */
function prepare(file: string, draft: object): Config {
  const checked = checkConfig(file, draft);
  // A state that a failed `init` has left behind is taken up again.
  const paths = new UnfinishedInit(checked).exists ? [file] : [file, pathIn(checked, checked.state)];
  for (const path of paths) {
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
