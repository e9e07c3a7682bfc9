// `cosigner state ledger` adds, replaces or removes the state's ledger, and records the choice in the config.

import { loadConfig } from '../config/load.ts';
import { changeLedger } from '../operations/change-ledger.ts';
import { ledgerPlace } from '../service/ledger-place.ts';
import { command, config } from './command.ts';
import { sayAlarm, withKeys } from './open.ts';
import { ledgerSetting, saveLedger, sayLedger, withLedger } from './ledger-input.ts';

export default command({
  usage: 'PLACE | none',
  operands: [1, 1],
  options: { config },
  examples: [
    ['state ledger /mnt/second/cosigner/ledger.db', 'Keep the ledger on another volume than the state'],
    ['state ledger postgres://witness@db2.example.com/ledger', 'Keep it on a second server'],
    ['state ledger none', 'Go on without a ledger'],
  ],
  async run(options, [place = '']) {
    const loaded = loadConfig(options.config);
    const ledger = ledgerSetting(loaded.file, place);
    const changed = withLedger(loaded, ledger);
    await withKeys(loaded, (keys) => changeLedger(loaded, keys, ledger, { onEvent: sayAlarm }));
    saveLedger(loaded, ledger);
    sayLedger(changed, ledgerPlace(changed));
    return 0;
  },
});
