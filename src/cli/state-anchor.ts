// `cosigner state anchor` moves the anchor or replaces a lost one, and records the choice in the config.

import { editConfig, withEdits } from '../config/edit.ts';
import { loadConfig } from '../config/load.ts';
import { misconfigured } from '../errors.ts';
import { changeAnchor } from '../operations/change-anchor.ts';
import { namesServer } from '../store/postgres/url.ts';
import { command, config, flag } from './command.ts';
import { say } from './io.ts';
import { placeSetting } from './ledger-input.ts';
import { sayAlarm, withKeys } from './open.ts';

export default command({
  usage: 'PATH | token | none',
  operands: [1, 1],
  options: {
    config,
    lost: flag('The old anchor is gone for good. Take the state and its ledger on trust, and hold no log'),
  },
  examples: [
    ['state anchor /mnt/third/cosigner/anchor.db', 'Keep the anchor in a file on a third volume'],
    ['state anchor token', 'Keep it on the token of each key'],
    ['state anchor token --lost', 'After a token has died, and init has made a key on a new one'],
  ],
  async run({ config: file, lost }, [place = '']) {
    const loaded = loadConfig(file);
    if (place === '' || namesServer(place)) throw misconfigured('give the path of a file, "token" or "none"');
    if (place === 'token' && !loaded.keys.some(({ backend }) => backend === 'pkcs11'))
      throw misconfigured('no key is on a token. Give the path of a file');
    const where =
      place === 'token' || place === 'none'
        ? { backend: place === 'token' ? 'pkcs11' : 'none' }
        : { backend: 'file', path: placeSetting(loaded.file, place) };
    const edits = [{ key: 'anchor', set: { ...where, everySeconds: loaded.anchor.everySeconds } }];
    const next = withEdits(loaded, edits);
    const save = (): void => editConfig(loaded, edits);
    const { places, stale } = await withKeys(loaded, (keys) =>
      changeAnchor(loaded, next, keys, { lost, save, onEvent: sayAlarm }),
    );
    if (lost)
      say(
        'Took your word that the state and the ledger were not both restored. If they were, run "cosigner state recover --accept" now.',
      );
    say(
      places.length > 0
        ? `The anchor is in ${places.map(({ name }) => name).join(' and ')}. Never back it up or restore it.`
        : 'There is no anchor now, so a restore of every copy, or a twin, would go unnoticed.',
    );
    for (const { name } of stale)
      say(
        `Warning: an old record could not be removed from ${name}. Never name that place in "anchor" again.`,
      );
    say(
      `Set "anchor" in ${loaded.file}. Restart each "cosigner serve", which answers 503 if it has none of these places.`,
    );
    return 0;
  },
});
