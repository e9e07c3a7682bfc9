// `cosigner state recover` accepts a state that cannot be repaired, and ends the resulting holds with checkpoints that
// we cosigned.

import { type Config, loadConfig, logsOf, retiredKeys } from '../config/load.ts';
import { accept } from '../operations/recover.ts';
import type { Logs } from '../engine/logs.ts';
import { overview } from '../server/overview.ts';
import { openOwnCheckpoint, signersOf, type TrustedHead } from '../operations/own-checkpoint.ts';
import type { Dependencies } from '../engine/dependencies.ts';
import { type Proofs, recoverLog } from '../operations/holds.ts';
import { dropMissingKeys } from '../operations/missing-keys.ts';
import { aboutKeys, withKeys as withKeyRecords } from '../state/identity.ts';
import { misconfigured, within } from '../errors.ts';
import { parseSignedCheckpoint, type SignedCheckpoint } from '../formats/checkpoint.ts';
import { quote } from '../formats/text.ts';
import { Verifier } from '../trust/verifier.ts';
import { proofsFrom } from './checkpoint-input.ts';
import { command, config, flag, value, values } from './command.ts';
import { sayAlarm, withKeys, withDependencies } from './open.ts';
import { print, readInput, say } from './io.ts';
import { ledgerSetting, saveLedger, withLedger } from './ledger-input.ts';

type Files = readonly (readonly [name: string, checkpoint: SignedCheckpoint])[];

const VERBS = {
  confirmed: 'confirmed at',
  raised: 'raised to',
  unexplained: 'raised to',
  lowered: 'lowered to',
};
const UNEXPLAINED =
  'Nothing had held that log. If the state was restored, it may have forgotten other logs too: run "cosigner state recover --accept".';

const MOVED =
  'Warning: this state had been moved, and its copy may still sign. Destroy that copy before you end any hold, or the two can sign a fork. This run ends no hold.';

export default command({
  usage: '[FILE]...',
  operands: [0, Infinity],
  options: {
    config,
    accept: flag('Take the state as it is, or start one if it is gone, and hold every log'),
    ledger: {
      ...value("With --accept: the ledger's new place, or none, if its old place is gone"),
      implies: 'accept',
    },
    proof: values('For a log that no recovery holds: a consistency proof from its stored tree'),
    tiles: values('The tlog-tiles folder or URL of a log, from which such a proof is built'),
  },
  examples: [
    ['state recover --accept', 'When the state and its ledger are both old or lost: hold every log'],
    [
      'state recover monitors/*.checkpoint',
      'End the holds, each with the newest checkpoint that we cosigned',
    ],
    ['state recover --accept --ledger /mnt/new/ledger.db', "After the loss of the ledger's volume"],
  ],
  async run(options, names) {
    const loaded = loadConfig(options.config);
    if (!options.accept && names.length === 0)
      throw misconfigured(
        'give --accept, or checkpoints that we have cosigned. See "cosigner state recover --help"',
      );
    const files: Files[number][] = [];
    for (const name of names) {
      const input = await readInput(name);
      files.push([name, within(name, () => parseSignedCheckpoint(input))]);
    }
    const proofs = proofsFrom(options.proof ?? [], options.tiles ?? []);
    const ledger = options.ledger === undefined ? undefined : ledgerSetting(loaded.file, options.ledger);
    const changed = withLedger(loaded, ledger);
    if (!options.accept) return withDependencies(loaded, (opened) => recover(loaded, opened, files, proofs));
    return withKeys(changed, async (keys) => {
      // A wrong file is refused before anything changes.
      await verifyOwnCheckpoints(loaded, keys, logsOf(loaded), files);
      let code = 0;
      let wasMoved = false;
      await accept(loaded, keys, {
        newLedger: ledger,
        onEvent: sayAlarm,
        onSetAside: (path) =>
          say(`Moved a ${path.includes('.damaged-') ? 'corrupt' : 'replaced'} file to ${path}.`),
        onMoved() {
          wasMoved = true;
          say(MOVED);
        },
        async afterwards(state) {
          say(
            `The state has a new identity${wasMoved ? '' : ', and no other copy can sign again with its ledger or anchor'}.`,
          );
          if (ledger !== undefined) saveLedger(loaded, ledger);
          // A restored state may not know that a key was stolen, so only the operator can vouch for one.
          for (const vkey of await dropMissingKeys(loaded, state, keys))
            say(`The key ${vkey} has left "keys". Unless it was stolen, put it into "retiredKeys".`);
          code = await recover(loaded, { state, keys }, wasMoved ? [] : files, proofs, true);
          if (wasMoved && files.length > 0) code = 1;
        },
      });
      return code;
    });
  },
});

/**
 * Verifies that we signed each file. The largest tree comes first, so that a running server never sees a log released
 * at an older tree.
 */
async function verifyOwnCheckpoints(
  loaded: Config,
  keys: readonly Verifier[],
  logs: Logs,
  files: Files,
): Promise<TrustedHead[]> {
  const ours = [...keys, ...retiredKeys(loaded)];
  const signed: TrustedHead[] = [];
  for (const [name, checkpoint] of files) {
    const log = await logs.get(checkpoint.origin);
    signed.push(within(name, () => openOwnCheckpoint(checkpoint, ours, log)));
  }
  return signed.sort((a, b) => Number(b.size - a.size || b.time - a.time));
}

async function recover(
  loaded: Config,
  { state, keys }: Pick<Dependencies, 'state' | 'keys'>,
  files: Files,
  proofs: Proofs,
  hasHeldAll = false,
): Promise<number> {
  const logs = logsOf(loaded, state);
  const taken = new Set<string>();
  const seen = new Set<string>();
  let code = 0;
  for (const signed of await verifyOwnCheckpoints(loaded, keys, logs, files)) {
    const outcome = await recoverLog(state, signed, proofs);
    if (outcome !== 'older') taken.add(`${signed.size} ${signed.origin}`);
    if (seen.has(signed.origin)) continue;
    seen.add(signed.origin);
    if (outcome === 'older') {
      say(
        `${quote(signed.origin)} is unchanged: size ${signed.size} is below one that we are known to have signed. Find a newer checkpoint.`,
      );
      code = 1;
    } else {
      print([`${signed.origin}: ${VERBS[outcome]} size ${signed.size}`]);
    }
    if (outcome === 'unexplained') say(UNEXPLAINED);
  }
  // Holding every log has covered all that a key has signed, so one whose checkpoint was taken awaits no import.
  const checkpoints = files
    .map(([, file]) => file)
    .filter(({ origin, size }) => taken.has(`${size} ${origin}`));
  const signers = hasHeldAll ? signersOf(keys, checkpoints) : [];
  await state.amend('keys', (now) => withKeyRecords(now, signers, signers), aboutKeys(signers));
  const held = (await overview(state, logs)).filter(({ status }) => status === 'held').length;
  say(
    held === 0
      ? 'No known log is held.'
      : `Logs held: ${held}. "cosigner logs" lists them. Give "cosigner state recover" the newest checkpoint that ` +
          'we cosigned for each, or run "cosigner state release" at your own risk.',
  );
  return code;
}
