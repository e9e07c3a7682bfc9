// The same seeded requests, valid and broken, go to us and to another witness.

import { expect, test } from 'vitest';
import { parseSignedCheckpoint } from '../../src/formats/checkpoint.ts';
import { memoryLog } from '../../src/testing.ts';
import { parseVkey } from '../../src/formats/vkey.ts';
import { verifiedLines } from '../../src/trust/open.ts';
import { Verifier } from '../../src/trust/verifier.ts';
import { post, tempWitness } from '../support/command.js';
import { ed25519Key, mlDsaKey, signedNote, treeHead } from '../support/logs.js';
import { SEED, seededRandom } from '../support/random.js';
import { expectListed, listedPeers } from './differences.js';
import { base64, damaged, entries, flipped, lineOf, subtreeWitness, textOf } from './golibs.js';
import { peer } from './helpers.js';
import { startLitewitness } from '../../harness/peers.js';

const ROUNDS = 8;
const HASH = Buffer.alloc(32, 7);
const stranger = ed25519Key('stranger.example');

const shuffled = (random, items) =>
  items
    .map((item) => [random(2 ** 32), item])
    .sort(([a], [b]) => a - b)
    .map(([, item]) => item);
const hashLines = (proof) => proof.map((hash) => `${base64(hash)}\n`).join('');
/** The same bytes, but with a padding bit set. */
const loose = (hash) =>
  base64(hash).replace(/.(?==$)/, (last) => String.fromCharCode(last.charCodeAt(0) + 1));

/** The parts of a request that takes `log` from `stored` to `next`. `body(changes)` puts them together. */
function draft({ origin, key, pq }, stored, next, random) {
  const fields = { origin, size: next.size, root: next.hash() };
  const proof = next.proof(0n, stored.size);
  function body({ old = stored.size, hashes = proof, text, lines, ...changes } = {}) {
    const head = treeHead({ ...fields, ...changes });
    if (text) head.text = text(head.text);
    const signatures = lines ? lines(head) : [key.line(head)];
    return `old ${old}\n${hashLines(hashes)}\n${signedNote(head, ...signatures)}`;
  }
  const same = { size: stored.size, root: stored.hash(), hashes: [] };
  return { ...fields, old: stored.size, key, pq, proof, same, body, random };
}

const changeOne = (proof, random) => {
  const at = random(proof.length);
  return proof.with(at, flipped(proof[at], random(32)));
};
const junk = (count) => Array.from({ length: count }, (_, i) => `— x${i} ${base64(HASH.subarray(0, 9))}\n`);
const EMPTY = { size: 0n, root: memoryLog('any').hash() };

// Each case has the status that we must give.

const WHILE_EMPTY = {
  'the empty tree': [200, ({ body }) => body(EMPTY)],
  'size 0 with another root': [422, ({ body }) => body({ ...EMPTY, root: HASH })],
  'an old size at first contact': [409, ({ body }) => body({ old: 1n })],
};

const FIRST = {
  'a first tree': [200, ({ body }) => body()],
  'a proof after `old 0`': [422, ({ body }) => body({ hashes: [HASH] })],
};

const LATER = {
  growth: [200, ({ body }) => body()],
  'the same tree': [200, ({ body, same }) => body(same)],
  'extension lines': [200, ({ body }) => body({ extensions: ['one', 'é two'] })],
  'an ML-DSA log key': [200, ({ body, pq }) => body({ lines: (h) => [pq.line(h)] })],
  'an ML-DSA log key at time 0': [200, ({ body, pq }) => body({ lines: (h) => [pq.line(h, 0n)] })],
  'both log keys': [200, ({ body, key, pq }) => body({ lines: (h) => [pq.line(h), key.line(h)] })],
  'an unknown key too': [200, ({ body, key }) => body({ lines: (h) => [stranger.line(h), key.line(h)] })],
  'one line twice': [200, ({ body, key }) => body({ lines: (h) => [key.line(h), key.line(h)] })],
  '100 signature lines': [200, ({ body, key }) => body({ lines: (h) => [...junk(99), key.line(h)] })],
  '16 signature lines, 15 of them ML-DSA': [
    200,
    ({ body, key }) =>
      body({
        lines: (h) => [key.line(h), ...Array(15).fill(`— pq.example ${base64(Buffer.alloc(2432))}\n`)],
      }),
  ],
  'extension lines under both log keys': [
    200,
    ({ body, key, pq }) => body({ extensions: ['one'], lines: (h) => [key.line(h), pq.line(h)] }),
  ],
  'extension lines under an ML-DSA log key alone': [
    400,
    ({ body, pq }) => body({ extensions: ['one'], lines: (h) => [pq.line(h)] }),
  ],

  'old size 0': [409, ({ body }) => body({ old: 0n, hashes: [] })],
  'a smaller old size': [409, ({ body, old }) => body({ old: old - 1n })],
  'a larger old size': [409, ({ body, old }) => body({ old: old + 1n })],
  'a smaller tree': [409, ({ body }) => body({ old: 1n, size: 1n, hashes: [] })],
  'an old size above the size': [400, ({ body, size }) => body({ old: size + 1n })],
  'a rollback': [400, ({ body, old }) => body({ size: old - 1n })],
  'a fork of the same size': [422, ({ body, same }) => body({ ...same, root: HASH })],
  'a proof between equal sizes': [422, ({ body, same }) => body({ ...same, hashes: [HASH] })],
  'another root': [422, ({ body }) => body({ root: HASH })],
  'a size of 2^61': [422, ({ body }) => body({ size: 2n ** 61n })],
  'a changed proof': [422, ({ body, proof, random }) => body({ hashes: changeOne(proof, random) })],
  'a short proof': [422, ({ body, proof }) => body({ hashes: proof.slice(1) })],
  'a long proof': [422, ({ body, proof }) => body({ hashes: [...proof, HASH] })],
  '63 proof lines': [422, ({ body }) => body({ hashes: Array(63).fill(HASH) })],
  '64 proof lines': [400, ({ body }) => body({ hashes: Array(64).fill(HASH) })],

  'an unknown origin': [404, ({ body }) => body({ origin: 'unknown.example' })],
  'only an unknown key': [403, ({ body }) => body({ lines: (h) => [stranger.line(h)] })],
  'a bad signature': [403, ({ body, key }) => body({ lines: (h) => [damaged(key.line(h))] })],
  'a bad signature and a wrong old size': [
    403,
    ({ body, key, size }) => body({ old: size + 1n, lines: (h) => [damaged(key.line(h))] }),
  ],
  'one log key good and one bad': [
    403,
    ({ body, key, pq }) => body({ lines: (h) => [key.line(h), damaged(pq.line(h))] }),
  ],
  'a bad line, then a good one of the same key': [
    403,
    ({ body, key }) => body({ lines: (h) => [damaged(key.line(h)), key.line(h)] }),
  ],
  'a good line, then a bad one of the same key': [
    403,
    ({ body, key }) => body({ lines: (h) => [key.line(h), damaged(key.line(h))] }),
  ],

  'an empty body': [400, () => ''],
  'no old size line': [400, ({ body }) => body().replace(/^.*\n/, '')],
  'an old size with a leading zero': [400, ({ body, old }) => body({ old: `0${old}` })],
  'an old size with a plus sign': [400, ({ body, old }) => body({ old: `+${old}` })],
  'a negative old size': [400, ({ body }) => body({ old: -1n })],
  'an old size in hex': [400, ({ body, old }) => body({ old: `0x${old.toString(16)}` })],
  'a space after the old size': [400, ({ body, old }) => body({ old: `${old} ` })],
  'a short hash in the proof': [400, ({ body }) => body({ hashes: [HASH.subarray(1)] })],
  'a proof line with a padding bit set': [
    400,
    ({ body, proof }) => body().replace(base64(proof[0]), loose(proof[0])),
  ],
  'a proof line that ends in CRLF': [400, ({ body, proof }) => body().replace(base64(proof[0]), '$&\r')],
  'CRLF throughout': [400, ({ body }) => body().replaceAll('\n', '\r\n')],
  'a byte-order mark': [400, ({ body }) => `\ufeff${body()}`],
  'no final newline': [400, ({ body }) => body().slice(0, -1)],
  'an empty line at the end': [400, ({ body }) => `${body()}\n`],
  'no signature': [400, ({ body }) => body({ lines: () => [] })],
  'a hyphen for the dash': [400, ({ body }) => body().replace('—', '-')],
  '101 signature lines': [400, ({ body, key }) => body({ lines: (h) => [...junk(100), key.line(h)] })],
  'a size with a leading zero': [400, ({ body, size }) => body({ size: `0${size}` })],
  'a short root': [400, ({ body }) => body({ root: HASH.subarray(1) })],
  'a root with a padding bit set': [
    400,
    ({ body, root }) => body({ text: (text) => text.replace(base64(root), loose(root)) }),
  ],
  'an empty extension line': [400, ({ body }) => body({ extensions: ['', 'one'] })],
  'a tab in an extension line': [400, ({ body }) => body({ extensions: ['a\tb'] })],
  'invalid UTF-8': [
    400,
    ({ body }) => Buffer.concat([Buffer.from(`${body()}— `), Buffer.from('\xff AAAAAAAA\n', 'latin1')]),
  ],
  'a malformed checkpoint of an unknown origin': [
    400,
    ({ body }) => body({ origin: 'unknown.example', size: 'x' }),
  ],
  'a malformed checkpoint with a bad signature': [
    400,
    ({ body, size }) => body().replace(`\n${size}\n`, '\nx\n'),
  ],
  'a body over 128 KiB': [413, ({ body }) => body({ extensions: ['x'.repeat(128 * 1024)] })],
};

function expectCosigned(request, lines, vkeys) {
  const note = parseSignedCheckpoint(`${textOf(request.slice(request.indexOf('\n\n') + 2))}\n${lines}`);
  const keys = vkeys.map((vkey) => new Verifier(parseVkey(vkey)));
  expect(verifiedLines(note, keys)).toHaveLength(vkeys.length);
}

test('every peer in the list of differences has a test', () => {
  expect(listedPeers()).toEqual(['litewitness', 'transparency-dev/witness', 'sigsum-go']);
});

test(`add-checkpoint, beside litewitness, with seed ${SEED}`, async () => {
  const random = seededRandom(SEED);
  const logs = Array.from({ length: ROUNDS }, (_, i) => `log.example/${i}`).map((origin) => {
    const [key, pq] = [ed25519Key(origin), mlDsaKey(origin)];
    return { origin, key, pq, vkey: key.vkey };
  });
  const lite = await peer(startLitewitness, { logs });
  for (const { origin, pq } of logs) lite.witnessctl('add-key', '-origin', origin, '-key', pq.vkey);
  const made = await tempWitness({
    config: { logs: logs.map(({ key, pq }) => ({ keys: [key.vkey, pq.vkey] })) },
  });
  const witnesses = [
    { ...(await made.serve()), vkeys: made.vkeys },
    { url: lite.url, vkeys: [lite.vkey] },
  ];
  const add = ({ url }, body) => post(`${url}/add-checkpoint`, body);

  const outcomes = [];
  for (const [round, log] of logs.entries()) {
    let stored = memoryLog(log.origin);
    const cases = [
      ...shuffled(random, Object.entries(WHILE_EMPTY)),
      Object.entries(FIRST)[round % 2],
      ...shuffled(random, Object.entries(LATER)),
    ];
    for (const [name, [status, make]] of cases) {
      const size = Number(stored.size);
      const next = stored.fork().append(...entries(size, size + 2 + random(2 ** random(8))));
      const parts = draft(log, stored, next, random);
      const body = make(parts);
      const replies = await Promise.all(witnesses.map((witness) => add(witness, body)));
      const [ours, theirs] = replies;
      expect(ours.status, `${name}: ${ours.body}`).toBe(status);
      outcomes.push({ name, ours: ours.status, theirs: theirs.status });
      for (const [i, reply] of replies.entries()) {
        if (reply.status === 200) expectCosigned(body, reply.body, witnesses[i].vkeys);
        if (reply.status === 409) expect(reply.body).toBe(`${size}\n`);
      }

      // A 409 tells where each stands. If only one has grown, the other gets the honest request.
      const probe = parts.body({ old: 2n ** 40n, size: 2n ** 40n });
      const sizes = await Promise.all(witnesses.map(async (witness) => (await add(witness, probe)).body));
      for (const [i, { status: answer }] of replies.entries()) {
        // litewitness can store a tree, and then fail to sign it.
        const mayGrow = answer === 200 || answer === 500;
        expect([`${size}\n`, ...(mayGrow ? [`${next.size}\n`] : [])], name).toContain(sizes[i]);
      }
      if (name in FIRST || sizes.includes(`${next.size}\n`)) {
        for (const witness of witnesses.filter((_, i) => sizes[i] === `${size}\n`))
          expect((await add(witness, parts.body())).status, name).toBe(200);
        stored = next;
      }
    }
  }
  expectListed('litewitness', outcomes);
  expect((await post(`${lite.url}/sign-subtree`, '')).status).toBe(404);
});

const SUBTREES = {
  'a subtree': [200, ({ body }) => body()],
  'the whole tree': [200, ({ body, log }) => body(claimOf(log, 0n, log.size))],
  'a subtree of an earlier tree': [200, ({ body, earlier }) => body(earlier)],
  'both cosignatures': [200, ({ body, ed, pq }) => body({ lines: ed + pq })],
  "the log's signature too": [
    200,
    ({ body, log, pq }) => body({ lines: lineOf(log.checkpoint(), log.vkey) + pq }),
  ],
  'the Ed25519 cosignature alone': [200, ({ body, ed }) => body({ lines: ed })],
  'the Ed25519 cosignature alone, on an earlier tree': [
    403,
    ({ body, earlier }) => body({ ...earlier, lines: earlier.ed }),
  ],
  "the log's signature alone": [403, ({ body, log }) => body({ lines: lineOf(log.checkpoint(), log.vkey) })],
  'a bad cosignature': [403, ({ body, pq }) => body({ lines: damaged(pq) })],
  'a cosignature on another tree': [403, ({ body, earlier }) => body({ lines: earlier.lines })],
  'an unknown origin': [404, ({ body, log }) => body().replace(log.origin, 'unknown.example')],
  'another hash': [422, ({ body }) => body({ hash: HASH })],
  'a changed proof': [422, ({ body, proof, random }) => body({ proof: changeOne(proof, random) })],
  'a short proof': [422, ({ body, proof }) => body({ proof: proof.slice(1) })],
  'a long proof': [422, ({ body, proof }) => body({ proof: [...proof, HASH] })],
  '64 proof lines': [400, ({ body }) => body({ proof: Array(64).fill(HASH) })],
  'an empty range': [400, ({ body }) => body({ start: 4n, end: 4n, hash: EMPTY.root, proof: [] })],
  'a reversed range': [400, ({ body }) => body({ start: 4n, end: 2n })],
  'a range that is no subtree': [400, ({ body }) => body({ start: 1n, end: 4n })],
  'a range beyond the tree': [400, ({ body, log }) => body({ start: 0n, end: log.size + 1n })],
  'a start with a leading zero': [400, ({ body, start }) => body({ start: `0${start}` })],
  'a short hash': [400, ({ body }) => body({ hash: HASH.subarray(1) })],
  'no signature': [400, ({ body }) => body({ lines: '' })],
  'no final newline': [400, ({ body }) => body().slice(0, -1)],
  'an empty body': [400, () => ''],
};

function claimOf(log, start, end) {
  return {
    start,
    end,
    hash: log.hash(start, end),
    proof: log.proof(start, end),
    text: textOf(log.checkpoint()),
  };
}

test(`sign-subtree, beside transparency-dev/witness, with seed ${SEED}`, async () => {
  const log = memoryLog('log.example/subtrees');
  const made = await tempWitness({ logs: [log] });

  /** Both get the same stream, but each with its own cosignatures. */
  async function statuses({ url, vkeys }) {
    const [random, tree, seen] = [seededRandom(SEED), log.fork(), []];
    async function grow() {
      const old = tree.size;
      tree.append(...entries(Number(old), Number(old) + 8 + random(200)));
      const { body } = await post(`${url}/add-checkpoint`, tree.request(old));
      const [ed, pq] = vkeys.map((vkey) => lineOf(body, vkey));
      // Never the whole tree, so that there is a proof to break.
      const width = 2 ** random(Math.floor(Math.log2(Number(tree.size))));
      const start = width * random(Math.floor(Number(tree.size) / width));
      return { ...claimOf(tree, BigInt(start), BigInt(start + 1 + random(width))), ed, pq, lines: pq };
    }
    for (let round = 0; round < ROUNDS; round++) {
      const [earlier, latest] = [await grow(), await grow()];
      function body(changes) {
        const { start, end, hash, proof, text, lines } = { ...latest, ...changes };
        return `subtree ${start} ${end}\n${hashLines([hash, ...proof])}\n${text}\n${lines}`;
      }
      for (const [name, [, make]] of shuffled(random, Object.entries(SUBTREES))) {
        const { status } = await post(
          `${url}/sign-subtree`,
          make({ ...latest, log: tree, earlier, body, random }),
        );
        seen.push({ name, status });
      }
    }
    return seen;
  }

  const ours = await statuses({ ...(await made.serve()), vkeys: made.vkeys });
  const theirs = await statuses(await subtreeWitness(log));
  for (const { name, status } of ours) expect(status, name).toBe(SUBTREES[name][0]);
  expectListed(
    'transparency-dev/witness',
    ours.map(({ name, status }, i) => ({ name, ours: status, theirs: theirs[i].status })),
  );
});
