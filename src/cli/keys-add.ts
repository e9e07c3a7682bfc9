// `cosigner keys add` makes one more key, which starts a rotation.

import { loadConfig } from '../config/load.ts';
import { encodeVkey, keyLabel } from '../formats/vkey.ts';
import { addKey } from '../operations/edit-keys.ts';
import { command, config, flag, value } from './command.ts';
import { absoluteUri, ALGORITHMS } from './init-draft.ts';
import { say, write } from './io.ts';
import { placeOf } from './keys.ts';
import { prompt } from './prompt.ts';

export default command({
  options: {
    config,
    algorithm: { ...value('By default ed25519, unless every present key is ml-dsa-44'), choices: ALGORITHMS },
    pkcs11: value(
      'The RFC 7512 URI of the new key. By default it goes where the present key of its algorithm is',
    ),
    'unused-key': {
      ...flag('Declare that a key which is at that URI already has never signed'),
      implies: 'pkcs11',
    },
  },
  examples: [
    ['keys add', 'Make a second Ed25519 key beside the present one, on the same token or in a file'],
    ['keys add --algorithm ml-dsa-44', 'The same for the ML-DSA key'],
  ],
  async run(options) {
    const loaded = loadConfig(options.config);
    const hasEd25519 = loaded.keys.some((key) => key.algorithm === 'ed25519');
    const { algorithm = hasEd25519 ? 'ed25519' : 'ml-dsa-44', pkcs11 } = options;
    const uri = pkcs11 === undefined ? undefined : absoluteUri(pkcs11);
    const key = await addKey(loaded, { algorithm, uri, unusedKey: options['unused-key'], prompt });
    const saved = loadConfig(loaded.file);
    const place = saved.keys.map((settings) => placeOf(saved, settings)).at(-1) ?? '';
    say(`Added the ${algorithm} key ${keyLabel(key)}, in ${place}.`);
    write(`${encodeVkey(key)}\n`);
    say(
      'Restart "cosigner serve", and publish this vkey. When clients have it, run "cosigner keys retire" on the old key.',
    );
    return 0;
  },
});
