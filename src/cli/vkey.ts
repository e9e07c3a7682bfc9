// `cosigner vkey` prints our public keys, as vkeys (the verifier keys of c2sp.org/signed-note) or in another format.

import { closeKeys, openKeys } from '../service/keys.ts';
import { loadConfig } from '../config/load.ts';
import { misconfigured } from '../errors.ts';
import { encodePublicKey, isEd25519, KEY_FORMATS, policyLines, publicKeyOf } from '../formats/public-key.ts';
import { keyLabel } from '../formats/vkey.ts';
import { command, config, value } from './command.ts';
import { say, write } from './io.ts';
import { prompt } from './prompt.ts';

export default command({
  options: { config, format: { ...value('The form of each key'), choices: [...KEY_FORMATS, 'policy'] } },
  examples: [
    ['vkey', 'Print one vkey a line'],
    ['vkey --format policy', 'Print lines for a policy file'],
  ],
  async run({ config: file, format = 'vkey' }) {
    const loaded = loadConfig(file);
    const isLog = loaded.logs.some(({ own, origin = loaded.name }) => own && origin === loaded.name);
    const keys = await openKeys(loaded, { prompt });
    await closeKeys(keys);
    if (format === 'policy') {
      write(`${policyLines(keys, { isLog, publicUrl: loaded.publicUrl }).join('\n')}\n`);
      return 0;
    }
    if (format === 'openssh' && !keys.some(isEd25519))
      throw misconfigured('only an Ed25519 key has an OpenSSH form');
    for (const key of keys) {
      if (format === 'openssh' && !isEd25519(key))
        say(`Left out ${keyLabel(key)}, which has no OpenSSH form.`);
      else write(`${encodePublicKey(publicKeyOf(key), format)}\n`);
    }
    return 0;
  },
});
