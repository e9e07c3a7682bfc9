import { describe, expect, test } from 'vitest';
import { parsePolicyFile } from '../../src/formats/policy.ts';
import { Policy, verifyCheckpoint } from '../../src/verify.ts';
import {
  cosignatureKey,
  ecdsaKey,
  ed25519Key,
  mlDsaKey,
  sha256,
  signedNote,
  treeHead,
} from '../support/logs.js';
import { refusal } from './refusal.js';
import { generateKeyPairSync } from 'node:crypto';

const hex = (seed) => sha256(`${seed}`).toString('hex');
const [A, B] = [hex('a'), hex('b')];
const two = `witness a ${A}\nwitness b ${B}\n`;
const parse = (text) => refusal(() => Policy.parse(text));
const repeat = (count, line) => Array.from({ length: count }, (_, i) => `${line(i)}\n`).join('');

test('hex keys and vkeys mix, with any spaces and tabs, and without a final newline', () => {
  const [log, pq] = [ecdsaKey('log.example'), mlDsaKey('pq.example')];
  const { logs, witnesses, groups, quorum } = parsePolicyFile(
    `\n \t# note\n\tlog  ${log.vkey}\thttps://log.example/ \nlog ${A.toUpperCase()}\n${two}witness pq ${pq.vkey} u\n` +
      'group one any a b\ngroup both all one pq\nquorum both',
  );
  expect(logs.map(({ key, url }) => [key.name, url])).toEqual([
    ['log.example', 'https://log.example/'],
    [`sigsum.org/v1/tree/${sha256(Buffer.from(A, 'hex')).toString('hex')}`, undefined],
  ]);
  expect(witnesses.map(({ name, vkey }) => [name, vkey?.type])).toEqual([
    ['a', undefined],
    ['b', undefined],
    ['pq', 6],
  ]);
  expect(groups.map(({ threshold }) => threshold)).toEqual([1, 2]);
  expect(quorum).toBe(groups[1]);
});

test.each([
  ['', 'there is no quorum line'],
  ['quorum none\nquorum none', 'line 2: there is a quorum line already'],
  [`quorum a\n${two}`, 'line 1: "a" is not defined on an earlier line'],
  ['quorum', 'line 1: write "quorum NAME"'],
  ['Quorum none', 'line 1: a line must start with'],
  ['log', 'line 1: write "log KEY [URL]"'],
  [`log ${A} url more`, 'line 1: write "log KEY [URL]"'],
  [`log ${A.slice(1)}`, 'line 1: a Sigsum key must be 64 hex digits'],
  [`witness ${A}`, 'line 1: write "witness NAME KEY [URL]"'],
  [`witness none ${A}`, 'line 1: the name "none" is taken'],
  [`${two}group a any b`, 'line 3: the name "a" is taken'],
  [`${two}group g any g`, 'line 3: "g" is not defined'],
  [`${two}group g any`, 'line 3: write "group NAME'],
  [`${two}group g any a none`, 'line 3: "none" cannot be a member'],
  ...['0', '3', '-1', '+1', '1.0', '0x1', '1e0', 'ALL'].map((k) => [
    `${two}group g ${k} a b`,
    'line 3: the threshold',
  ]),
  ['\ufeffquorum none\n', 'line 1: a byte-order mark'],
  ['quorum none\r\n', 'line 1: the control character'],
  [`log PRIVATE+KEY+a+00000000+AAAA`, 'line 1: this is a private key'],
])('%j is refused', (text, cause) => {
  expect(parse(text)).toContain(`config: the policy: ${cause}`);
});

test('a witness key of type 0x01 is refused, with its 0x04 form', () => {
  const pair = generateKeyPairSync('ed25519');
  expect(parse(`witness w ${ed25519Key('w', pair).vkey}\nquorum w\n`)).toContain(
    `not 0x01. Its 0x04 form is ${cosignatureKey('w', pair).vkey}`,
  );
});

describe('nothing counts twice, and nothing hides in a line', () => {
  const pair = generateKeyPairSync('ed25519');
  const [x, y] = ['x', 'y'].map((name) => cosignatureKey(name, pair));

  test.each([
    ['a repeated member', `${two}group g 2 a a`, 'line 3: "a" is a member already'],
    ['a member of two groups', `${two}group g any a\ngroup h any a b`, 'line 4: "a" is a member already'],
    [
      'a key in another case',
      `${two}witness c ${A.toUpperCase()}`,
      'line 3: this witness is a duplicate: line 1',
    ],
    [
      'a key under two names',
      `witness x ${x.vkey}\nwitness y ${y.vkey}`,
      'line 2: this witness is a duplicate',
    ],
    ['a key in two forms', `witness x ${x.vkey}\nwitness y ${x.publicKey.toString('hex')}`, 'is a duplicate'],
    [
      'a log of two types',
      `log ${x.vkey}\nlog ${ed25519Key('z', pair).vkey}`,
      'line 2: this log is a duplicate',
    ],
    ['a comment after fields', 'quorum none # for now', 'A comment needs a line of its own'],
    ['a no-break space', 'quorum\u00a0none', 'The line holds U+00A0'],
    ['an em space', `${two}group g all a\u2003b`, 'The line holds U+2003'],
  ])('%s is refused', (_, text, cause) => {
    expect(parse(text)).toContain(cause);
  });

  test('of all octets, only control characters are refused, also in a comment', () => {
    const refused = [...Array(256).keys()].filter(
      (octet) => parse(Buffer.from(`#${String.fromCharCode(octet)}\nquorum none\n`, 'latin1')) !== 'accepted',
    );
    expect(refused).toEqual([...[...Array(32).keys()].filter((octet) => octet !== 9 && octet !== 10), 127]);
  });

  test('# and Unicode spaces are part of a name or a URL', () => {
    const { quorum } = parsePolicyFile(`witness #a\u00a0b ${A} https://w.example/#c\nquorum #a\u00a0b\n`);
    expect(quorum).toMatchObject({ name: '#a\u00a0b', url: 'https://w.example/#c' });
  });

  test('names are compared as octets', () => {
    expect(parse(`witness K ${A}\nquorum \u212a\n`)).toContain('is not defined');
    const latin1 = (text) => parse(Buffer.from(text, 'latin1'));
    expect(latin1(`witness \xe9 ${A}\nwitness \xe8 ${B}\ngroup g all \xe9 \xe8\nquorum g\n`)).toBe(
      'accepted',
    );
    expect(latin1(`witness \xe9 ${A}\nquorum \xe8\n`)).toContain('"%e8" is not defined');
  });
});

describe('limits', () => {
  const [log, witness, head] = [ed25519Key('log.example/a'), cosignatureKey('w'), treeHead()];
  const full =
    repeat(4095, (i) => `log ${hex(i)}`) +
    `log ${log.vkey}\nwitness g0 ${witness.publicKey.toString('hex')}\n` +
    repeat(4095, (i) => `witness w${i} ${hex(i)}`) +
    repeat(4096, (i) => `group g${i + 1} any g${i}${i < 4095 ? ` w${i}` : ''}`) +
    'quorum g4096\n';

  test('4,096 logs, witnesses and groups work, with the one signer at the deepest level', () => {
    const policy = Policy.parse(full);
    const { quorum } = verifyCheckpoint(signedNote(head, log.line(head), witness.line(head)), policy);
    expect(quorum.nodes).toHaveLength(8192);
    expect(quorum.nodes[4096]).toMatchObject({ name: 'g0', depth: 4096, met: true });
    expect(refusal(() => verifyCheckpoint(signedNote(head, log.line(head)), policy))).toMatch(/^no-quorum/);
  });

  test('one group can hold every other name, and a name past those is still read', () => {
    const names = (prefix, count) => repeat(count, (i) => prefix + i).replaceAll('\n', ' ');
    const wide = repeat(4096, (i) => `witness w${i} ${hex(i)}`) + `group g all ${names('w', 4096)}`;
    expect(parsePolicyFile(`${wide}\nquorum g`).quorum.threshold).toBe(4096);
    expect(parse(`${wide}${names('w', 9000)}\nquorum g`)).toContain('is a member already');
  });

  test.each([
    ['logs', `log ${A}`],
    ['witnesses', `witness more ${A}`],
    ['groups', 'group more any g4096'],
  ])('one more of the %s is refused', (what, line) => {
    expect(parse(full + line)).toBe(`config: the policy: line 12290: a policy has at most 4096 ${what}`);
  });

  test.each([
    ["a witness's name", (text) => `witness ${text} ${A}`],
    ["a group's name", (text) => `${two}group ${text} any a`],
    ["a witness's URL", (text) => `witness a ${A} ${text}`],
    ["a log's URL", (text) => `log ${A} ${text}`],
  ])('%s has at most 4,096 bytes', (_, line) => {
    const withField = (text, encoding) => parse(Buffer.from(`${line(text)}\nquorum none`, encoding));
    expect(withField('\xff'.repeat(4096), 'latin1')).toBe('accepted');
    expect(withField('\xff'.repeat(4097), 'latin1')).toMatch(/line \d: the (name|URL) .* than 4096 bytes/);
    expect(withField('é'.repeat(2049), 'utf8')).toContain('larger than 4096 bytes');
  });

  test('a policy has at most 16 MiB', () => {
    const padded = 'quorum none\n#'.padEnd(16 * 1024 * 1024, 'x');
    expect(parse(padded)).toBe('accepted');
    expect(parse(`${padded}x`)).toContain('larger than 16777216 bytes');
  });
});
