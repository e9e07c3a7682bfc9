// `cosigner state ledger` adds, replaces or removes the state's ledger, and records the choice in the config.

import { loadConfig } from '../config/load.ts';
import { changeLedger } from '../operations/change-ledger.ts';
import { ledgerPlace } from '../service/ledger-place.ts';
import { command, config, flag } from './command.ts';
import { say } from './io.ts';
import { sayAlarm, withKeys } from './open.ts';
import { ledgerSetting, saveLedger, sayLedger, withLedger } from './ledger-input.ts';

export default command({
  usage: 'PLACE | none',
  operands: [1, 1],
  options: {
    config,
    lost: flag('The old ledger is gone for good. Take the state on trust, and hold no log'),
  },
  examples: [
    ['state ledger /mnt/second/cosigner/ledger.db', 'Keep the ledger on another volume than the state'],
    ['state ledger postgres://witness@db2.example.com/ledger', 'Keep it on a second server'],
    ['state ledger /mnt/new/cosigner/ledger.db --lost', "After the loss of the ledger's volume"],
    ['state ledger none', 'Go on without a ledger'],
  ],
  async run(options, [place = '']) {
    const loaded = loadConfig(options.config);
    const ledger = ledgerSetting(loaded.file, place);
    const changed = withLedger(loaded, ledger);
    await withKeys(loaded, (keys) =>
      changeLedger(loaded, keys, ledger, { lost: options.lost, onEvent: sayAlarm }),
    );
    if (options.lost)
      say(
        'Took your word that the state was not restored, failed over or cloned. If it was, run "cosigner state recover --accept" now.',
      );
    saveLedger(loaded, ledger);
    sayLedger(changed, ledgerPlace(changed));
    return 0;
  },
});
