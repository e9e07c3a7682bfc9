// `cosigner history check` checks the journal against itself, the ledger and the anchor, or looks up cosignatures in it.

import { type Config, loadConfig, retiredKeys } from '../config/load.ts';
import type { OwnKey } from '../engine/keys.ts';
import { within } from '../errors.ts';
import { parseSignedCheckpoint, type SignedCheckpoint } from '../formats/checkpoint.ts';
import { quote } from '../formats/text.ts';
import { formatTime } from '../formats/time.ts';
import { keyLabel, parseVkey } from '../formats/vkey.ts';
import { laggard } from '../operations/doctor/ledger.ts';
import { type Answer, findSigned, verifyJournal } from '../operations/history.ts';
import { look, withReplicas } from '../operations/look.ts';
import { signersOf } from '../operations/own-checkpoint.ts';
import { chooseAnchor } from '../service/anchor.ts';
import { readRecords } from '../state/anchor-record.ts';
import { refusalFor } from '../state/refusals.ts';
import { judge } from '../state/rollback.ts';
import { Verifier } from '../trust/verifier.ts';
import { command, config } from './command.ts';
import { noJournal, withJournal } from './history.ts';
import { print, readInput, say } from './io.ts';
import { withKeys } from './open.ts';

export default command({
  usage: '[FILE]...',
  operands: [0, Infinity],
  options: { config },
  examples: [
    [
      'history check',
      'Recompute the hashes, and check the trees, the ledger and the anchor against the journal',
    ],
    [
      'history check monitors/*.checkpoint',
      'Say of each checkpoint with our cosignature whether we signed it',
    ],
  ],
  async run(options, names) {
    const loaded = loadConfig(options.config);
    const files: (SignedCheckpoint & { name: string })[] = [];
    for (const name of names) {
      const input = await readInput(name);
      files.push({ ...within(name, () => parseSignedCheckpoint(input)), name });
    }
    return withKeys(loaded, (keys) =>
      files.length > 0 ? lookUp(loaded, keys, files) : checkJournal(loaded, keys),
    );
  },
});

function checkJournal(loaded: Config, keys: readonly OwnKey[]): Promise<number> {
  return withReplicas(loaded, async (replicas) => {
    const { places, shared } = await chooseAnchor(loaded, keys);
    const records = await readRecords(places, keys);
    const seen = await look(replicas, records);
    if (seen.format !== undefined) throw noJournal(seen.format);
    const { winner, state = winner, ledger } = seen;
    const faults: string[] = [];
    for (const { replica, audit } of ledger ? [state, ledger] : [state]) {
      const { entries, hashes, heads, faults: found } = await verifyJournal(replica);
      print([`${replica.role}: entries ${entries}, hashes recomputed ${hashes}, trees ${heads}`]);
      const flaws = found.length === 0 && audit?.isFlawed ? ['some of its rows are missing'] : found;
      faults.push(...flaws.map((fault) => `${replica.role}: ${fault}`));
    }
    const behind = seen.outdated ?? laggard(seen);
    if (behind) faults.push(`${behind}: it has been rolled back, and the next start repairs it`);
    else print([ledger ? 'ledger: it agrees with the state' : 'ledger: there is none']);
    const verdict = judge(records, winner);
    if (places.length === 0) print(['anchor: there is none']);
    else if (verdict === 'agrees') print(['anchor: the journal contains it']);
    else faults.push(`anchor: ${refusalFor(verdict, records, loaded.name, shared).message}`);
    print(faults.map((fault) => `FAULT ${fault}`));
    say(
      faults.length === 0
        ? 'The journal is sound.'
        : 'The journal is not sound. See "cosigner doctor" and the runbook.',
    );
    return faults.length === 0 ? 0 : 1;
  });
}

function lookUp(
  loaded: Config,
  keys: readonly OwnKey[],
  files: readonly (SignedCheckpoint & { name: string })[],
): Promise<number> {
  return withJournal(loaded, async ({ replica, header }) => {
    // A key that was retired as stolen is among these, since its signatures are the ones most worth looking up.
    const former = Object.values(header.identity.keys).flatMap(({ vkey }) =>
      vkey ? new Verifier(parseVkey(vkey)) : [],
    );
    const ours = [
      ...new Map([...keys, ...retiredKeys(loaded), ...former].map((key) => [keyLabel(key), key])).values(),
    ];
    const answers = await findSigned(replica, header, files);
    const signers = files.map((file) => signersOf(ours, [file]));
    for (const [at, { name, origin, size }] of files.entries()) {
      const tree = `${name}: ${quote(origin)}, size ${size}`;
      const lines = (signers[at] ?? []).map(
        (key) => `${tree}, by ${keyLabel(key)}: ${describe(answers[at] as Answer)}`,
      );
      print(lines.length > 0 ? lines : [`${tree}: it has no valid cosignature of ours`]);
    }
    if (!answers.some(({ kind }, at) => kind === 'lacking' && signers[at]?.length)) return 0;
    say(
      'The state has forgotten a cosignature, or someone else has the key. Unless the state has been recovered since, ' +
        'stop "cosigner serve", and give these files to "cosigner state recover --accept".',
    );
    return 1;
  });
}

function describe(answer: Answer): string {
  switch (answer.kind) {
    case 'signed':
      return `signed in entry ${answer.entry.index}, at ${formatTime(answer.entry.time)}`;
    case 'head':
      return "the journal does not reach back to it, but it is the log's stored tree";
    case 'lacking':
      return 'NOT in the journal';
    case 'out of reach':
      return 'the journal does not reach back to it';
  }
}
