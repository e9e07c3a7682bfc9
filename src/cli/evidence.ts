// `cosigner evidence` prints the stored proofs of forks, and the refused checkpoints that prove nothing.

import { loadConfig } from '../config/load.ts';
import { withState } from '../service/open.ts';
import { lines, quote } from '../formats/text.ts';
import { formatTime } from '../formats/time.ts';
import type { Evidence } from '../store/store.ts';
import { command, config, json } from './command.ts';
import { print, printJson } from './io.ts';

export default command({
  options: { config, json },
  examples: [
    ['evidence', 'Show both sides of each fork'],
    ["evidence --json | jq -j '.forks[0].offered'", 'Extract one side, byte for byte'],
  ],
  async run(options) {
    const all = await withState(loadConfig(options.config), (state) =>
      state.use((store) => store.evidence()),
    );
    const of = (kind: Evidence['kind']): Evidence[] =>
      all.filter((entry) => entry.kind === kind).sort((a, b) => a.time - b.time);
    const [forks, unproven] = [of('fork'), of('unproven')];
    if (options.json) printJson({ forks: forks.map(toJson), unproven: unproven.map(toJson) });
    else
      print([
        ...(forks.length === 0 ? ['No fork has been proven.'] : forks.flatMap(showFork)),
        ...showUnproven(unproven),
      ]);
    return 0;
  },
});

function toJson({ origin, time, logKeys, stored, offered, proof }: Evidence): object {
  return { origin, seen: formatTime(time), logKeys, stored: stored ?? null, offered, proof };
}

function showFork({ origin, time, logKeys, stored = '', offered }: Evidence): string[] {
  return [
    `FORK: ${quote(origin)} signed two roots for size ${lines(offered)[1] ?? ''}. Seen ${formatTime(time)}.`,
    "Both checkpoints verify with the log's key alone:",
    ...logKeys,
    '--- cosigned',
    ...lines(stored),
    '--- refused',
    ...lines(offered),
    '---',
    '',
  ];
}

function showUnproven(entries: readonly Evidence[]): string[] {
  if (entries.length === 0) return [];
  return [
    'These refusals prove nothing, since anyone can attach a bad proof to a good checkpoint. --json shows them in full.',
    ...entries.map(
      ({ origin, time, offered }) =>
        `  ${formatTime(time)}  ${quote(origin)}, size ${lines(offered)[1] ?? ''}`,
    ),
  ];
}
