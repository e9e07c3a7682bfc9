// The same seeded policies, valid and broken, go to our parser and to sigsum-go's.

import { expect, test } from 'vitest';
import { CosignerError, Policy, verifyCheckpoint } from '../../src/verify.ts';
import { cosignatureKey } from '../support/logs.js';
import { SEED, seededRandom } from '../support/random.js';
import { expectListed } from './differences.js';
import { damaged, go, hexKey, textOf } from './golibs.js';
import { sigsumLog } from './helpers.js';

const log = sigsumLog('log').append('a');
const LOG = `log ${hexKey(log.vkey)}`;
const [spare, ...keys] = Array.from({ length: 6 }, (_, i) => cosignatureKey(`witness.example/${i}`));
const SPARE = hexKey(spare.vkey);
const cosignatures = keys.map((key) => key.line({ text: textOf(log.checkpoint()) }));
/** One for each set of witnesses. */
const NOTES = Array.from(
  { length: 2 ** keys.length },
  (_, set) => log.checkpoint() + cosignatures.filter((_, i) => (set >> i) & 1).join(''),
);

/** Witnesses `w0` to `w4` in random groups, from `g0` on. Each character of the text is one octet. */
function validPolicy(random) {
  const lines = keys.map(
    ({ vkey }, i) => `witness w${i} ${hexKey(vkey)}${random(2) ? ' https://w.example' : ''}`,
  );
  lines.splice(random(lines.length + 1), 0, LOG);
  const free = keys.map((_, i) => `w${i}`);
  let group = 0;
  do {
    const members = Array.from({ length: 1 + random(free.length) }, () =>
      free.splice(random(free.length), 1),
    );
    const threshold = ['any', 'all', 1 + random(members.length)][random(3)];
    lines.push(`group g${group} ${threshold} ${members.join(' ')}`);
    free.push(`g${group++}`);
  } while (free.length > 1 && random(6) > 0);
  return `${lines.join('\n')}\nquorum g${group - 1}\n`;
}

const plus = (lines) => (text) => `${text}${lines}\n`;
const spareGroup = (rest) => plus(`witness x ${SPARE}\ngroup extra ${rest}`);
const quorum = (line) => (text) => text.replace(/^quorum.*/m, line);

const VALID = {
  'as generated': (text) => text,
  'a witness as the quorum': quorum('quorum w3'),
  'a member as the quorum': quorum('quorum g0'),
  'quorum none': quorum('quorum none'),
  'tabs and spaces': (text) => text.replaceAll(' ', ' \t ').replaceAll('\n', '\t\n '),
  'comments and empty lines': (text) => text.replaceAll('\n', '\n\n  # log \xff\n#\n'),
  'upper-case hex': (text) => text.replace(/\b[0-9a-f]{64}\b/g, (key) => key.toUpperCase()),
  'no final newline': (text) => text.slice(0, -1),
  'names that are not UTF-8': (text) => text.replaceAll('w0', '\xfe').replaceAll('w1', '\xff'),
  'names that differ only as octets': (text) => text.replaceAll('w0', 'K').replaceAll('w1', '\xe2\x84\xaa'),
  'names with Unicode spaces': (text) => text.replaceAll('w0', 'a\xc2\xa0b').replaceAll('w1', 'a\xc2\x85b'),
  'names like keywords': (text) =>
    text.replaceAll('w0', 'any').replaceAll('w1', '#').replaceAll('g0', 'quorum'),
  'definitions after the quorum': spareGroup('1 x'),
  'a threshold with a leading zero': spareGroup('01 x'),
  'a second log': plus(`log ${SPARE} https://log.example`),
  'a key as both log and witness': plus(`witness x ${hexKey(log.vkey)}`),
  'no log': (text) => text.replace(LOG, ''),
  'another log': (text) => text.replace(LOG, `log ${SPARE}`),
  'a vkey': plus(`witness x ${spare.vkey}`),
  'a line over 64 KiB': plus('#'.repeat(70_000)),
};

const BROKEN = {
  'an empty file': () => '',
  'no quorum': quorum(''),
  'two quorums': plus('quorum none'),
  'a quorum without a name': quorum('quorum'),
  'a quorum of two names': quorum('quorum w0 w1'),
  'an undefined quorum': quorum('quorum nobody'),
  'a quorum before its definition': (text) => `quorum g0\n${quorum('')(text)}`,
  'an unknown keyword': plus('Log x'),
  'a comment after a line': quorum('quorum g0 # why'),
  'the same log twice': plus(LOG.replace(/ .*/, (key) => key.toUpperCase())),
  'the same witness twice': plus(`witness x ${hexKey(keys[0].vkey)}`),
  'a name twice': plus(`witness g0 ${SPARE}`),
  'a witness named none': plus(`witness none ${SPARE}`),
  'a witness without a name': plus(`witness ${SPARE}`),
  'two URLs': plus(`log ${SPARE} https://a.example https://b.example`),
  'a short key': plus(`witness x ${SPARE.slice(2)}`),
  'a long key': plus(`log ${SPARE}00`),
  'a key that is not hex': plus(`witness x g${SPARE.slice(1)}`),
  'a group without members': spareGroup('any'),
  'a threshold of 0': spareGroup('0 x'),
  'a threshold above the members': spareGroup('2 x'),
  'a negative threshold': spareGroup('-1 x'),
  'a threshold with a plus sign': spareGroup('+1 x'),
  'a threshold in hex': spareGroup('0x1 x'),
  'a threshold with a point': spareGroup('1.0 x'),
  'a member twice': spareGroup('2 x x'),
  'a member of two groups': spareGroup('1 x\ngroup more 1 x'),
  'an undefined member': spareGroup('1 x nobody'),
  'a group within itself': spareGroup('1 x extra'),
  'none as a member': spareGroup('1 x none'),
  'CRLF line ends': (text) => text.replaceAll('\n', '\r\n'),
  'a byte-order mark': (text) => `\xef\xbb\xbf${text}`,
  'a control character in a comment': plus('# \x0c'),
  'DEL in a name': (text) => text.replaceAll('w0', 'w\x7f'),
  'a no-break space between fields': quorum('quorum\xc2\xa0none'),
};

function unlessRefused(action) {
  try {
    return action();
  } catch (error) {
    if (error instanceof CosignerError) return null;
    throw error;
  }
}

/** For each policy, what each side makes of it: null if it is refused, or else whether each note satisfies it. */
function judge(texts, notes) {
  const policies = texts.map((text) => Buffer.from(text, 'latin1'));
  const theirs = go('sigsum.policies', { seed: 'log', policies, notes });
  return policies.map((file, i) => {
    const policy = unlessRefused(() => Policy.parse(file));
    const ours = policy && notes.map((note) => unlessRefused(() => verifyCheckpoint(note, policy)) !== null);
    return { ours, theirs: theirs[i] };
  });
}

test(`policies and quorums, beside sigsum-go, with seed ${SEED}`, () => {
  const random = seededRandom(SEED);
  const cases = Object.entries({ ...VALID, ...BROKEN }).flatMap(([name, change]) =>
    Array.from({ length: name === 'as generated' ? 200 : 5 }, () => ({
      name,
      text: change(validPolicy(random)),
    })),
  );
  const results = judge(
    cases.map(({ text }) => text),
    NOTES,
  );
  const word = (result) => (result ? 'accepts' : 'refuses');
  const outcomes = results.map(({ ours, theirs }, i) => {
    const { name, text } = cases[i];
    expect(ours !== null, text).toBe(name in VALID);
    if (ours && theirs) expect(ours, text).toEqual(theirs);
    return { name, ours: word(ours), theirs: word(theirs) };
  });
  expect(new Set(results.map(({ ours }) => String(ours))).size).toBeGreaterThan(30);

  const needsOne = quorum('quorum w0')(validPolicy(random));
  const [{ ours, theirs }] = judge(
    [needsOne],
    [log.checkpoint() + cosignatures[0] + damaged(cosignatures[1])],
  );
  const name = 'a bad cosignature that the quorum does not need';
  expectListed('sigsum-go', [...outcomes, { name, ours: word(ours[0]), theirs: word(theirs[0]) }]);
});

test(`policies with one octet changed, added or dropped, with seed ${SEED}`, () => {
  const random = seededRandom(SEED);
  // Without CR and the plus sign, whose differences are listed.
  const OCTETS = ' \t\n#012345awg-\0\x7f\x85\xa0\xff';
  const texts = Array.from({ length: 2000 }, () => {
    const text = validPolicy(random);
    const at = random(2)
      ? random(text.length)
      : text.length - 1 - random(text.length - text.indexOf('group'));
    return text.slice(0, at) + (random(3) ? OCTETS[random(OCTETS.length)] : '') + text.slice(at + random(2));
  });
  const results = judge(texts, [NOTES[5], NOTES[26], NOTES[31]]);
  for (const [i, { ours, theirs }] of results.entries()) expect(ours, texts[i]).toEqual(theirs);
  const accepted = results.filter(({ ours }) => ours).length / results.length;
  expect(accepted).toBeGreaterThan(0.1);
  expect(accepted).toBeLessThan(0.9);
});
