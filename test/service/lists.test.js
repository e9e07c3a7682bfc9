import { overview } from '../../src/server/overview.ts';
import { generateKeyPairSync } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { learnList } from '../../src/service/learn-logs.ts';
import { MAX_LIST_BYTES, MAX_LIST_ENTRIES, parseLogList } from '../../src/formats/log-list.ts';
import { encodeVkey, makeVkey } from '../../src/formats/vkey.ts';
import { memoryLog } from '../../src/testing.ts';
import { BOTH, entry, NAME, ORIGIN, refusal, tree, witness } from '../engine/helpers.js';
import { leaves, outcome } from '../support/engine.js';
import { listEntry, listOf } from '../../harness/lists.js';
import { ed25519Key, mlDsaKey, rfc6962Key } from '../support/logs.js';
import { describeVectors, readVector, vectors } from '../support/vectors.js';

const parse = (text) => parseLogList(Buffer.from(text));
const learn = ({ engine }, ...logs) => learnList(engine.state, engine.logs, parse(listOf(logs)).logs, 'list');
const [a, b] = ['a', 'b'].map((name) => tree(3, 'leaf', `log.example/${name}`));
const impostor = memoryLog(ORIGIN, 'impostor').append(...leaves(5));

const SAVED = {
  'a byte-order mark': (text) => `\ufeff${text}`,
  CRLF: (text) => text.replaceAll('\n', '\r\n'),
  CR: (text) => text.replaceAll('\n', '\r'),
  'UTF-16': (text) => Buffer.from(`\ufeff${text.replaceAll('\n', '\r\n')}`, 'utf16le'),
  'big-endian UTF-16': (text) => Buffer.from(text, 'utf16le').swap16(),
  'no final newline': (text) => text.trimEnd(),
  'padded lines': (text) => text.replace(/^.*$/gm, ' \t$& '),
  tabs: (text) => text.replace(/^(vkey|qpd|origin) /gm, '$1\t '),
};

describe('parsing', () => {
  const second = mlDsaKey(a.origin);
  const text = `# A list\n${listOf([listEntry({ vkey: a.vkey }, 5), { ...b, origin: 'a tree, café' }, listEntry(second, 9)])}`;
  const logs = [
    { origin: a.origin, keys: [a.vkey, second.vkey], qpd: 9 },
    { origin: 'a tree, café', keys: [b.vkey], qpd: 86400 },
  ];

  test.each(Object.keys(SAVED))('gives each origin all its keys, from a file with %s', (form) => {
    expect(parse(SAVED[form](text))).toEqual({ logs, skipped: [] });
  });

  test.each([
    ...['0', '2147483648', '-1', '1e3', '0x10', '1,000', ''].map((qpd) => [listEntry(impostor, qpd), 'qpd']),
    [listEntry({ vkey: impostor.vkey.replace(/\+\w{8}\+/, '+00000000+') }), 'states the ID'],
    [listEntry({ vkey: 'PRIVATE+KEY+a+00000000+AAAA' }), 'a private key'],
    [listEntry({ ...impostor, origin: '' }), 'origin'],
    [listEntry({ ...impostor, origin: 'a\x1b[2J' }), 'origin'],
    [listEntry({ ...impostor, origin: 'caf\ufffd' }), 'UTF-8'],
    [`vkey ${impostor.vkey}\nqpd 1\norigin late\n`, 'an entry is'],
    [`vkey ${impostor.vkey}\ncontact me\nqpd 24\n`, 'an entry is'],
    [listEntry(impostor, '1\u00a0'), 'qpd'],
    [listEntry({ ...impostor, origin: 'a\f' }), 'origin'],
    ['origin stray\nqpd 1\ncontact nobody\n', 'an entry is'],
  ])('skips a bad entry by its line, and keeps its neighbours: %#', (bad, cause) => {
    const { logs, skipped } = parse(listOf([a, bad, b]));
    expect(logs).toEqual([a, b].map((log) => entry(log, { qpd: 86400 })));
    expect(skipped).toEqual([expect.stringMatching(new RegExp(`^line 8: .*${cause}`))]);
  });

  test('an entry needs only its vkey, and without qpd its log has no budget', () => {
    const bare = `vkey ${a.vkey}\nvkey ${b.vkey}\nqpd 3\nvkey ${b.vkey}\norigin c\ncontact me\n`;
    expect(parse(listOf([bare, listEntry(second, 9)]))).toEqual({
      logs: [
        { origin: a.origin, keys: [a.vkey, second.vkey], qpd: undefined },
        { origin: b.origin, keys: [b.vkey], qpd: 3 },
        { origin: 'c', keys: [b.vkey], qpd: undefined },
      ],
      skipped: [],
    });
  });

  test.each(['\u00a0', '\u2003', '\u2028', '\ufeff'])('a line loses only spaces and tabs: %#', (space) => {
    const origin = `${space}a${space}`;
    expect(parse(listOf([`vkey ${a.vkey}\n\torigin  ${origin} \t\n`])).logs).toEqual([
      { origin, keys: [a.vkey] },
    ]);
  });

  test('refuses what is no list, or too long a one', () => {
    for (const other of ['', '<html>', 'logs/v1\n', listEntry(a)])
      expect(() => parse(other)).toThrow('must start with the line "logs/v0"');
    expect(() => parseLogList(Buffer.alloc(MAX_LIST_BYTES + 1))).toThrow('larger than');
    expect(() => parse(listOf(['vkey\n'.repeat(MAX_LIST_ENTRIES + 1)]))).toThrow('at most 200000 entries');
  });
});

describe('learning', () => {
  test('a list that drops a log or changes its key changes nothing', async () => {
    const w = await witness({ logs: [] });
    expect(await outcome(w.add(a.request()))).toBe('unknown-log');
    expect(await learn(w, a, b)).toEqual({ added: 2, skipped: [] });
    const skipped = [expect.stringContaining("cannot change a known log's keys")];
    expect(await learn(w, impostor)).toEqual({ added: 0, skipped });
    expect(await learn(w, a, impostor)).toEqual({ added: 0, skipped });
    expect(await outcome(w.add(impostor.request()))).toBe('bad-signature');
    for (const log of [a, b]) expect(await outcome(w.add(log.request()))).toBe('ok');
  });

  test('the config overrides a list, before it and after it', async () => {
    const w = await witness({ logs: [a] });
    expect((await learn(w, impostor, b)).added).toBe(1);
    expect(await outcome(w.add(impostor.request()))).toBe('bad-signature');
    await w.add(b.request());
    w.engine.logs.configure([{ origin: b.origin, disabled: true }]);
    expect(await outcome(w.add(b.request(3n)))).toBe('unknown-log');
  });

  test('a log can move from the config to a list, with its tree', async () => {
    const w = await witness({ logs: [a] });
    await w.add(a.request());
    w.engine.logs.configure([]);
    expect((await learn(w, a)).added).toBe(1);
    await expect(w.add(a.request())).rejects.toMatchObject({ code: 'conflict', size: 3n });
  });

  test.each(['before', 'after'])(
    'a list read %s an own log was signed never gets to grow it',
    async (when) => {
      const w = await witness({ logs: [] });
      if (when === 'before') await learn(w, impostor);
      w.engine.logs.configure([{ origin: ORIGIN, own: true }]);
      await w.sign(a.unsignedRequest());
      w.engine.logs.configure([]);
      if (when === 'after')
        expect(await learn(w, impostor)).toEqual({ added: 0, skipped: [expect.stringContaining('own log')] });
      expect(await outcome(w.add(impostor.request(3n)))).toBe('unknown-log');
    },
  );

  test("no entry may have the witness's name, or its key under another name", async () => {
    const w = await witness({ logs: [] });
    const renamed = (type) => ({
      vkey: encodeVkey(makeVkey(`other.example/${type}`, type, w.signer.publicKey)),
    });
    const named = { ...ed25519Key(NAME), origin: 'other.example' };
    const { added, skipped } = await learn(w, { ...a, origin: NAME }, named, renamed(1), renamed(4));
    expect(added).toBe(0);
    expect(skipped).toEqual(
      ["is this cosigner's name", "have this cosigner's name", 'another name', 'another name'].map((words) =>
        expect.stringContaining(words),
      ),
    );
  });

  test('an RFC 6962 key serves one origin, across lists', async () => {
    const w = await witness({ logs: [] });
    const pair = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    expect((await learn(w, rfc6962Key('ct.example/1', pair))).added).toBe(1);
    expect(await learn(w, rfc6962Key('ct.example/2', pair))).toEqual({
      added: 0,
      skipped: [expect.stringContaining('only one origin')],
    });
  });

  test("a list's qpd is the budget, and a configured log or one without qpd has none", async () => {
    const w = await witness({ logs: [b] });
    const c = tree(0, 'leaf', 'log.example/c');
    await learn(w, listEntry(a, 24), listEntry(b, 1), `vkey ${c.vkey}\n`);
    const grow = (size, origin) => w.add(tree(size, 'leaf', origin).request(BigInt(size - 1)));
    for (let size = 1; size <= 24; size++) await grow(size, a.origin);
    for (const { origin } of [b, c]) for (let size = 1; size <= 25; size++) await grow(size, origin);
    await expect(grow(25, a.origin)).rejects.toMatchObject({ code: 'busy', retryAfter: 3600 });
    w.clock.advance(3_600_000);
    await grow(25, a.origin);
    await expect(grow(26, a.origin)).rejects.toEqual(refusal('busy', '24 requests a day'));
  });
});

describeVectors('published lists', () => {
  test('every key of each is learnt, however the file was saved', async () => {
    for (const { file } of vectors('log-list')) {
      const text = readVector(file).toString();
      const list = parse(text);
      for (const save of Object.values(SAVED)) expect(parse(save(text)), file).toEqual(list);
      const { engine } = await witness({ algorithms: BOTH, logs: [] });
      expect((await learnList(engine.state, engine.logs, list.logs, file)).skipped).toEqual([]);
      const learnt = (await overview(engine.state, engine.logs)).flatMap(({ keys }) => keys);
      expect(learnt.sort(), file).toEqual(text.match(/(?<=^vkey ).*/gm).sort());
    }
  });
});
