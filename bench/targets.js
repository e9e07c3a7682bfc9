// What the benchmark's results are held to. A ratio is taken within each run, since the machine's speed drifts between them.

/** The bare cryptography of one request in node:crypto, for each set-up that has a target. */
export const FLOORS = {
  file: ({ verify, sign, hash }) => verify + sign + 20 * hash,
  softhsm: ({ verify, token, hash }) => 2 * verify + token + 20 * hash,
  both: (bare) => FLOORS.file(bare) + bare.mlDsa,
};

/** Each target with its value in every run. */
export function targets(cases, onlyReleases) {
  const of = (set, id) => cases.find((each) => each.set === set && each.id === id);
  const at = (set, id, index) => of(set, id).runs[index];
  function target(set, id, measure, relation, bound, valueOf) {
    const { title, keys, runs } = of(set, id);
    return { name: `${title}, ${keys}: ${measure}`, relation, bound, values: runs.map(valueOf) };
  }
  const cpu = (id, bound) =>
    target('many', id, 'CPU ÷ floor', 'at most', bound, (run) => run.cpu / FLOORS[id](run.bare));
  const rate = (id, peer, relation, bound) =>
    target(
      'many',
      id,
      `rate ÷ ${of('many', peer).program}'s`,
      relation,
      bound,
      (run, i) => run.rate / at('many', peer, i).rate,
    );
  function latency(id, peers) {
    const fastest = (i) => Math.min(...peers.map((peer) => at('one', peer, i).p50));
    const fsyncMs = (i) => at('one', 'fileAlone', i).bare.fsync / 1000;
    return [
      target('one', `${id}Alone`, "p50 ÷ the fastest peer's", 'at most', 1, (run, i) => run.p50 / fastest(i)),
      target(
        'one',
        id,
        'p50 ÷ (that + one fsync)',
        'at most',
        1,
        (run, i) => run.p50 / (fastest(i) + fsyncMs(i)),
      ),
    ];
  }
  const memory = (id, bound) => target('many', id, 'peak MB', 'at most', bound, (run) => run.peak);
  const first = (id) => target('one', id, 'first request ÷ p50', 'at most', 20, (run) => run.first / run.p50);
  const sinceRelease = ['many', 'one'].flatMap((set) =>
    ['cpu', 'p50'].map((figure) =>
      target(
        set,
        'file',
        `${figure} ÷ the last release's`,
        'at most',
        1.1,
        (run, i) => run[figure] / at(set, 'released', i)[figure],
      ),
    ),
  );
  if (onlyReleases) return sinceRelease;
  return [
    ...sinceRelease,
    cpu('file', 1.8),
    rate('file', 'lite', 'at least', 3),
    rate('file', 'omni', 'at least', 3),
    cpu('softhsm', 1.5),
    rate('softhsm', 'lite', 'at least', 1.5),
    cpu('both', 1.35),
    rate('both', 'omniBoth', 'at least', 2),
    rate('agent', 'lite', 'above', 1),
    ...latency('file', ['omni', 'sigsum']),
    ...latency('agent', ['lite']),
    target(
      'spread',
      'file',
      'rate ÷ that of 64 logs',
      'at least',
      0.9,
      (run, i) => run.rate / at('many', 'file', i).rate,
    ),
    memory('file', 110),
    memory('softhsm', 160),
    ...['file', 'agent', 'softhsm', 'both'].map(first),
  ];
}
