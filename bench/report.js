// The benchmark's results as Markdown tables.

import { median } from './usage.js';

export const whole = (number) => Math.round(number).toLocaleString('en');

export function table(header, rows) {
  return [header, header.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |\n`).join('');
}

/** The bare cryptography of one request, for each set-up that has a target. */
export const FLOORS = {
  file: ({ verify, sign, hash }) => verify + sign + 20 * hash,
  softhsm: ({ verify, token, hash }) => 2 * verify + token + 20 * hash,
  both: (bare) => FLOORS.file(bare) + bare.mlDsa,
};

const medians = (rows, keys) =>
  Object.fromEntries(keys.map((key) => [key, median(rows.map((row) => row[key]))]));
const range = (numbers, format) => `${format(Math.min(...numbers))} to ${format(Math.max(...numbers))}`;

export const summary = (each) => ({ ...each, ...medians(each.runs, ['rate', 'p50', 'p99', 'cpu', 'peak']) });

export function report(cases) {
  const all = cases.flatMap(({ runs }) => runs);
  const bare = medians(
    all.flatMap((run) => run.bare ?? []),
    ['verify', 'sign', 'hash', 'token', 'mlDsa'],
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
    table(
      ['Ed25519 verify', 'Ed25519 sign', 'Merkle hash', "SoftHSM's sign", "noble's ML-DSA sign"],
      [Object.values(bare).map((time) => `${time < 10 ? time.toFixed(2) : whole(time)} µs`)],
    ),
    table(['Ratio', 'Target', 'Median', 'Over the runs', ''], targets(cases)),
    `The host took ${range(stolen, percent)} of the cores' time, and ${percent(median(stolen))} in the median.`,
  ].join('\n');
}

/** A ratio is taken within each run, since the machine's speed drifts between them. */
function targets(cases) {
  const of = (set, id) => cases.find((each) => each.set === set && each.id === id);
  const between = (key, a, b) => a.runs.map((run, index) => run[key] / b.runs[index][key]);
  const fixed = (ratio) => ratio.toFixed(2);
  function row(name, ratios, relation, bound) {
    const ratio = median(ratios);
    const met = { 'at most': ratio <= bound, 'at least': ratio >= bound, above: ratio > bound }[relation];
    return [
      name,
      `${relation} ${bound.toFixed(1)}`,
      fixed(ratio),
      range(ratios, fixed),
      met ? 'met' : '**missed**',
    ];
  }
  function cpu(id, bound) {
    const { keys, runs } = of('many', id);
    return row(
      `${keys}: CPU ÷ floor`,
      runs.map((run) => run.cpu / FLOORS[id](run.bare)),
      'at most',
      bound,
    );
  }
  function rate(id, peer, ...bound) {
    const [ours, theirs] = [of('many', id), of('many', peer)];
    return row(`${ours.keys}: rate ÷ ${theirs.program}'s`, between('rate', ours, theirs), ...bound);
  }
  const scale = (set) =>
    row(
      `${of(set, 'file').title}: rate ÷ that of 64 logs`,
      between('rate', of(set, 'file'), of('many', 'file')),
      'at least',
      0.9,
    );
  return [
    cpu('file', 2),
    rate('file', 'lite', 'at least', 3),
    rate('file', 'omni', 'above', 1),
    cpu('softhsm', 1.6),
    rate('softhsm', 'lite', 'at least', 2),
    cpu('both', 1.4),
    rate('both', 'omniBoth', 'above', 1),
    row(
      "1 log, ssh-agent: p50 ÷ litewitness's",
      between('p50', of('one', 'agent'), of('one', 'lite')),
      'at most',
      1,
    ),
    scale('large'),
    scale('spread'),
  ];
}
