// `cosigner history` prints the journal, oldest entry first.

import { type Config, loadConfig } from '../config/load.ts';
import { CosignerError, explain, malformed } from '../errors.ts';
import { base64, parseDecimal } from '../formats/encoding.ts';
import { quote } from '../formats/text.ts';
import { formatTime, parseDuration } from '../formats/time.ts';
import { pagesOf } from '../operations/history.ts';
import { alone, look, withReplicas } from '../operations/look.ts';
import type { Side } from '../state/compare.ts';
import { contentOf } from '../state/journal.ts';
import type { Entry } from '../store/store.ts';
import { command, config, flag, parsed, value } from './command.ts';
import { drained, print, say, toJson, write } from './io.ts';

export default command({
  options: {
    config,
    json: flag('Print one JSON object a line'),
    origin: value('Only the entries about this log'),
    since: value('Only the entries from this time on: a date, a time in ISO 8601, or an age such as 7d'),
    after: value('Only the entries after this index'),
  },
  examples: [
    ["history --origin 'go.sum database tree' --since 7d", 'What was signed for one log in the last week'],
    ['history --json --after 1200', 'Go on from where an earlier run ended'],
  ],
  async run(options) {
    const since = parsed('--since', options.since, parseSince) ?? -Infinity;
    const after = parsed('--after', options.after, (text) => Number(parseDecimal(text, 'the index'))) ?? 0;
    const { origin } = options;
    const isAbout = ({ tree, detail }: Entry): boolean =>
      origin === undefined || [tree?.origin, detail.origin, detail.origins].flat().includes(origin);
    await withJournal(loadConfig(options.config), async ({ replica, header }) => {
      for await (const page of pagesOf(replica, header, after)) {
        const entries = page.filter((entry) => entry.time >= since && isAbout(entry));
        if (options.json)
          write(entries.map((entry) => `${toJson({ ...contentOf(entry), hash: entry.hash })}\n`).join(''));
        else print(entries.map(describe));
        if (!(await drained())) return;
      }
      const { pruned } = header.tallies.signed;
      if (pruned > after) say(`Signatures up to entry ${pruned} have been pruned. See "journal.keep".`);
    });
    return 0;
  },
});

/** History is needed most when something is wrong, so it falls back on the state alone. */
export function withJournal<T>(loaded: Config, action: (side: Side) => Promise<T>): Promise<T> {
  return withReplicas(loaded, async (replicas) => {
    const { winner, format } = await look(replicas, [], false).catch(async (error: unknown) => {
      if (!(error instanceof CosignerError)) throw error;
      const state = await alone(replicas.state).catch(() => Promise.reject(error));
      say(`Warning: this is the state's own copy, which may not be the latest: ${explain(error)}`);
      return { winner: state, format: undefined };
    });
    if (format !== undefined) throw noJournal(format);
    return action(winner);
  });
}

export function noJournal(format: number): CosignerError {
  return new CosignerError(
    'unavailable',
    `the state has format ${format}, which keeps no journal. The next start upgrades it`,
  );
}

/** Gives seconds since 1970. A date or a time without a zone is in UTC. */
function parseSince(text: string): number {
  if (/^[\d.]+[smhd]$/.test(text)) return Date.now() / 1000 - parseDuration(text);
  const [, day, time = 'T00:00', zone = 'Z'] =
    /^(\d{4}-\d\d-\d\d)(?:([T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:\d\d)?)?$/.exec(text) ?? [];
  const ms = Date.parse(`${day ?? ''}${time.replace(' ', 'T')}${zone}`);
  // JavaScript takes the 31st of any month.
  if (Number.isNaN(ms) || !new Date(day ?? '').toISOString().startsWith(day ?? ''))
    throw malformed(
      `write a date such as 2027-01-31, a time such as 2027-01-31T12:00:00Z, or an age such as 7d, not ${quote(text)}`,
    );
  return Math.floor(ms / 1000);
}

function describe({ index, time, kind, tree, detail }: Entry): string {
  const facts = Object.entries(detail)
    .filter(([name, fact]) => !['nonce', 'counts'].includes(name) && fact !== undefined)
    .map(
      ([name, fact]) => `${name} ${Array.isArray(fact) ? fact.join(',') || 'none' : JSON.stringify(fact)}`,
    );
  const head = tree ? [quote(tree.origin), `size ${tree.size}`, `root ${base64(tree.root)}`] : [];
  return [index, formatTime(time), kind, ...head, ...facts].join('  ');
}
