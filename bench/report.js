// The benchmark's results as Markdown tables.

export const whole = (number) => Math.round(number).toLocaleString('en');

export function table(header, rows) {
  return [header, header.map(() => '---'), ...rows].map((cells) => `| ${cells.join(' | ')} |\n`).join('');
}

export function report(results, { verify, sign, hash, token, mlDsa }) {
  const of = (set, id) => results.find((result) => result.set === set && result.id === id);
  const file = verify + sign + 20 * hash;
  const floors = { file, softhsm: 2 * verify + token + 20 * hash, both: file + mlDsa };

  const target = (name, ratio, relation, bound) => {
    const met = { 'at most': ratio <= bound, 'at least': ratio >= bound, above: ratio > bound }[relation];
    return [name, `${relation} ${bound.toFixed(1)}`, ratio.toFixed(2), met ? 'met' : 'missed'];
  };
  const cpu = (id, bound) =>
    target(
      `${of('many', id).keys}: CPU ÷ its floor of ${whole(floors[id])} µs`,
      of('many', id).cpu / floors[id],
      'at most',
      bound,
    );
  const rate = (id, peer, ...bound) =>
    target(
      `${of('many', id).keys}: rate ÷ ${of('many', peer).program}'s`,
      of('many', id).rate / of('many', peer).rate,
      ...bound,
    );
  const scale = (set) =>
    target(
      `${of(set, 'file').title}: rate ÷ that of 64 logs`,
      of(set, 'file').rate / of('many', 'file').rate,
      'at least',
      0.9,
    );

  return [
    table(
      [
        'Load',
        'Witness',
        'Keys',
        'A second',
        'Slowest to fastest run',
        'p50 ms',
        'p99 ms',
        'CPU µs',
        'Peak MB',
      ],
      results.map(({ title, program, keys, rate, slowest, fastest, p50, p99, cpu, peak }) => [
        ...[title, program, keys, whole(rate), `${whole(slowest)} to ${whole(fastest)}`],
        ...[p50.toFixed(2), p99.toFixed(1), whole(cpu), whole(peak)],
      ]),
    ),
    table(
      ['Ed25519 verify', 'Ed25519 sign', 'Merkle hash', "SoftHSM's sign", "noble's ML-DSA sign"],
      [[verify, sign, hash, token, mlDsa].map((time) => `${time < 10 ? time.toFixed(2) : whole(time)} µs`)],
    ),
    table(
      ['Ratio', 'Target', 'Measured', ''],
      [
        cpu('file', 2),
        rate('file', 'lite', 'at least', 3),
        rate('file', 'omni', 'above', 1),
        cpu('softhsm', 1.6),
        rate('softhsm', 'lite', 'at least', 2),
        cpu('both', 1.4),
        rate('both', 'omniBoth', 'above', 1),
        target(
          "1 log, ssh-agent: p50 ÷ litewitness's",
          of('one', 'agent').p50 / of('one', 'lite').p50,
          'at most',
          1,
        ),
        scale('large'),
        scale('spread'),
      ],
    ),
  ].join('\n');
}
