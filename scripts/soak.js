// npm run soak [-- ROUNDS]: see docs/testing.md.

import { mkdirSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { soakMirror } from '../test/crash/mirror-soak.js';
import { soak } from '../test/crash/soak.js';
import { SEED } from '../test/support/random.js';
import { countArgument, machine } from './figures.js';

const rounds = countArgument(1000, 'npm run soak [-- ROUNDS]');
const dir = mkdtempSync(join(tmpdir(), 'cosigner-soak-'));
console.error(`The witness is in ${dir}, which is kept if a round fails.`);
const stop = new AbortController();
for (const name of ['SIGINT', 'SIGTERM']) process.on(name, () => (stop.abort(), process.exit(1)));

const began = performance.now();
const onRound = ({ kills }) => kills % 50 === 0 && console.error(`${kills} of ${rounds} rounds`);
const figures = await soak({ dir, rounds, seed: SEED, signal: stop.signal, onRound });
const mirrorDir = join(dir, 'mirror');
mkdirSync(mirrorDir);
const mirror = await soakMirror({
  dir: mirrorDir,
  rounds: Math.ceil(rounds / 5),
  seed: SEED,
  signal: stop.signal,
});
rmSync(dir, { recursive: true });
console.log(`${machine()}, seed ${SEED}
kills under load: ${figures.kills}
kills during a start: ${figures.earlyKills}
rollbacks of the state: ${figures.rollbacks.state}
rollbacks of the ledger: ${figures.rollbacks.ledger}
starts that logged a repair of the state: ${figures.repairs.state}
starts that logged a repair of the ledger: ${figures.repairs.ledger}
cosignatures received, and honoured afterwards: ${figures.cosignatures}
requests cut off by a kill: ${figures.cutOff}
of those, stored but never answered: ${figures.unanswered}
forks refused: ${figures.forksRefused}
kills of a mirror during uploads: ${mirror.kills}
uploads cut off by a kill: ${mirror.cutOff}
of those, resumed from entries that were not yet signed: ${mirror.resumed}
the mirror's cosignatures: ${mirror.cosignatures}
entries signed, and served afterwards: ${mirror.entries}
seconds: ${((performance.now() - began) / 1000).toFixed(1)}`);
