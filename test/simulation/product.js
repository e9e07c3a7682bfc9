// All that the simulation takes from the product.

import init from '../../src/cli/init.ts';
import keys from '../../src/cli/keys.ts';
import keysAdd from '../../src/cli/keys-add.ts';
import keysRetire from '../../src/cli/keys-retire.ts';
import logs from '../../src/cli/logs.ts';
import logsAdd from '../../src/cli/logs-add.ts';
import { disable, enable } from '../../src/cli/logs-switch.ts';
import mirrorCheck from '../../src/cli/mirror-check.ts';
import anchor from '../../src/cli/state-anchor.ts';
import backup from '../../src/cli/state-backup.ts';
import stateImport from '../../src/cli/state-import.ts';
import ledger from '../../src/cli/state-ledger.ts';
import recover from '../../src/cli/state-recover.ts';
import release from '../../src/cli/state-release.ts';
import resetClock from '../../src/cli/state-reset-clock.ts';
import restore from '../../src/cli/state-restore.ts';

export const COMMANDS = {
  init,
  keys,
  'keys add': keysAdd,
  'keys retire': keysRetire,
  logs,
  'logs add': logsAdd,
  'logs disable': disable,
  'logs enable': enable,
  'mirror check': mirrorCheck,
  'state anchor': anchor,
  'state backup': backup,
  'state import': stateImport,
  'state ledger': ledger,
  'state recover': recover,
  'state release': release,
  'state reset-clock': resetClock,
  'state restore': restore,
};

export { sqliteStore } from '../../src/compat/facade.ts';
export { loadConfig } from '../../src/config/load.ts';
export { CosignerError, explain } from '../../src/errors.ts';
export { encodeAddCheckpoint } from '../../src/formats/add-checkpoint.ts';
export { encodeCheckpoint, originHash } from '../../src/formats/checkpoint.ts';
export { encodeNote } from '../../src/formats/note.ts';
export { encodeSignSubtree } from '../../src/formats/sign-subtree.ts';
export { encodeVkey, KeyType, makeVkey } from '../../src/formats/vkey.ts';
export { subtreeHash, subtreeProof } from '../../src/merkle/build.ts';
export { leafHash, nodeHash } from '../../src/merkle/tree.ts';
export { checkLog } from '../../src/mirror/full-check.ts';
export { unavailable } from '../../src/mirror/storage.ts';
export { UploadParser } from '../../src/mirror/upload-parser.ts';
export { createCosigner } from '../../src/service/cosigner.ts';
export { openMirror } from '../../src/service/mirror.ts';
export { openEngine } from '../../src/service/open.ts';
export { Database } from '../../src/store/sqlite-database.ts';
export { copyTables } from '../../src/store/memory.ts';
