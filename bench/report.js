// The benchmark's results as Markdown tables.

import { targets } from './targets.js';
import { median } from './usage.js';

export const whole = (number) => Math.round(number).toLocaleString('en');

export function table(header, rows) {
  return [header, header.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |\n`).join('');
}

const medians = (rows, keys) =>
  Object.fromEntries(keys.map((key) => [key, median(rows.map((row) => row[key]))]));
const range = (numbers, format) => `${format(Math.min(...numbers))} to ${format(Math.max(...numbers))}`;

export const summary = (each) => ({ ...each, ...medians(each.runs, ['rate', 'p50', 'p99', 'cpu', 'peak']) });

export function report(cases, onlyReleases) {
  const all = cases.flatMap(({ runs }) => runs);
  const bare = medians(
    all.flatMap((run) => run.bare ?? []),
    ['verify', 'sign', 'hash', 'token', 'mlDsa', 'fsync'],
  );
  const percent = (share) => `${Math.round(100 * share)}%`;
  const stolen = all.map((run) => run.stolen);
  return [
    table(
      ['Load', 'Witness', 'Keys', 'A second', 'Over the runs', 'p50 ms', 'p99 ms', 'CPU µs', 'Peak MB'],
      cases.map(summary).map(({ title, program, keys, runs, rate, p50, p99, cpu, peak }) => [
        ...[
          title,
          program,
          keys,
          whole(rate),
          range(
            runs.map((run) => run.rate),
            whole,
          ),
        ],
        ...[p50.toFixed(2), p99.toFixed(1), whole(cpu), whole(peak)],
      ]),
    ),
    onlyReleases
      ? ''
      : table(
          [
            'Ed25519 verify',
            'Ed25519 sign',
            'Merkle hash',
            "SoftHSM's sign",
            "noble's ML-DSA sign",
            'One fsync',
          ],
          [Object.values(bare).map((time) => `${time < 10 ? time.toFixed(2) : whole(time)} µs`)],
        ),
    table(['Measure', 'Target', 'Median', 'Over the runs', ''], targets(cases, onlyReleases).map(targetRow)),
    `The host took ${range(stolen, percent)} of the cores' time, and ${percent(median(stolen))} in the median.`,
  ].join('\n');
}

function targetRow({ name, values, relation, bound }) {
  const value = median(values);
  const met = { 'at most': value <= bound, 'at least': value >= bound, above: value > bound }[relation];
  const format = (number) => (bound < 10 ? number.toFixed(2) : whole(number));
  return [name, `${relation} ${bound}`, format(value), range(values, format), met ? 'met' : '**missed**'];
}
