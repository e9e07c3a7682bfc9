// Each rule of the mirror that the simulation can judge, broken once. See mutants.js for the form.

const COPY = 'mirror/log-copy.ts';
const MIRROR = 'mirror/mirror.ts';
const [FAULTS, DAMAGE] = ['faults and checks', 'damage'];

const mutant = (name, scenario, ...patches) => ({
  name: `mirror: ${name}`,
  scenario: `mirror: ${scenario}`,
  patches,
});

export const MIRROR_MUTANTS = [
  mutant('a package needs no proof', FAULTS, [MIRROR, '!verifySubtree(bundle, tree, sent.proof)', 'false']),
  mutant('a pending checkpoint need not extend the last', FAULTS, [
    'mirror/pending.ts',
    'checkGrowth(later(stored, signed) ?? EMPTY_TREE, checkpoint, request);',
    '',
  ]),
  mutant('the mark is written before the files', FAULTS, [
    COPY,
    'const stored = new Set(',
    'await this.advance(basis, builder.size); const stored = new Set(',
  ]),
  mutant('a bundle may leave a gap', FAULTS, [COPY, 'bundle.start <= builder.size && ', '']),
  mutant('partial tiles go before the full one exists', FAULTS, [
    COPY,
    'tileIn(next, tile.level, tile.index).width < TILE_WIDTH',
    'false',
  ]),
  mutant('damage begins no new round of marks', DAMAGE, [
    COPY,
    'latestOf(marks).round + 1',
    'latestOf(marks).round',
  ]),
];
