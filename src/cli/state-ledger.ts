// `cosigner state ledger`.

import { setConfigKey } from '../config/edit.ts';
import { loadConfig } from '../config/load.ts';
import { changeLedger } from '../operations/change-ledger.ts';
import { ledgerPlace } from '../service/ledger-place.ts';
import { command, config } from './command.ts';
import { sayAlarm, withKeys } from './engine.ts';
import { say } from './io.ts';
import { ledgerSetting, sayLedger, withLedger } from './ledger-input.ts';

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
    setConfigKey(loaded.file, 'ledger', ledger);
    sayLedger(changed, ledgerPlace(changed));
    say(
      `Set "ledger" in ${loaded.file}. Give every other instance the same, and restart each "cosigner serve".`,
    );
    return 0;
  },
});
