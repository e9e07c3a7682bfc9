import { generateKeyPairSync } from 'node:crypto';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import {
  collect,
  collectSubtree,
  openTiles,
  Policy,
  verifyCheckpoint,
  verifySubtreeSignature,
} from '../../src/index.ts';
import { cosignatureKey, mlDsaKey, signatureLine, treeHead } from '../support/logs.js';
import {
  accounts,
  flipBit,
  logOfSize,
  ORIGIN,
  peer,
  policyText,
  signers,
  silentPeer,
  tiledLog,
  witness,
} from './helpers.js';

const policyOf = (...args) => Policy.parse(policyText(...args));
const log = logOfSize(5);
const head = treeHead({ origin: ORIGIN, size: 5n, root: log.hash() });
const key = cosignatureKey('w');
const line = key.line(head);

/** Asks one scripted witness, which has `key`. */
async function askScripted(answer, options) {
  const { url, requests } = await peer(answer);
  const { note, quorum } = await collect(log.checkpoint(), policyOf([{ ...key, url }]), {
    tiles: tiledLog(5).tiles,
    ...options,
  });
  return { note, account: accounts(quorum)[0], requests };
}

const inTurn =
  (...replies) =>
  () =>
    replies.shift();

describe('URLs', () => {
  test.each([
    ['', '/add-checkpoint'],
    ['/', '/add-checkpoint'],
    ['/a/b', '/a/b/add-checkpoint'],
    ['/a/b//', '/a/b/add-checkpoint'],
    ['/a/?k=v#part', '/a/add-checkpoint?k=v'],
  ])('a prefix that ends in "%s" is joined with one slash', async (end, path) => {
    const { url, requests } = await peer(() => line);
    await collect(log.checkpoint(), policyOf([{ ...key, url: url + end }]));
    expect(requests).toMatchObject([{ path, body: log.request() }]);
  });

  test('two keys at one URL share one request, however it is spelt', async () => {
    const w = await witness('w', { algorithms: ['ed25519', 'ml-dsa-44'] });
    const policy = policyOf([w, { name: 'pq', vkey: w.vkeys[1], url: `${w.url}/` }]);
    const { note } = await collect(log.checkpoint(), policy);
    expect(accounts(verifyCheckpoint(note, policy).quorum)).toEqual(['signed', 'signed']);
    expect(w.olds()).toEqual([0]);
  });

  test('a witness without a usable URL troubles only itself', async () => {
    const w = await witness('w');
    const urls = ['', w.url.replace('http', 'ftp'), w.url.replace('//', '//user:secret@')];
    const others = urls.map((url, i) => ({ ...cosignatureKey(`o${i}`), url }));
    expect(accounts((await collect(log.checkpoint(), policyOf([w, ...others]))).quorum)).toEqual([
      'signed',
      'the policy gives it no URL',
      expect.stringContaining('is not an http or https URL'),
      'a URL must not hold a user name or a password',
    ]);
  });

  test('a redirect is not followed', async () => {
    const { account, requests } = await askScripted(() => [307, '', { location: '/elsewhere' }]);
    expect([account, requests.length]).toEqual(['it answered 307', 1]);
  });
});

describe('sizes', () => {
  test('a 409 corrects the guess in either direction, for each witness, but not beyond the log', async () => {
    const all = await Promise.all([100, 290, 600, 601].map((size) => witness(`w${size}`, { size })));
    const { log, tiles } = tiledLog(600);
    const sizes = new Map(all.map(({ url }) => [`${url}/add-checkpoint`, 200n]));
    const round = () => collect(log.checkpoint(), policyOf(all, 3), { tiles, sizes });
    const { note, quorum } = await round();
    expect(accounts(quorum)).toEqual([
      'signed',
      'signed',
      'signed',
      "it holds size 601, which is above this checkpoint's 600",
    ]);
    expect(verifyCheckpoint(note, policyOf(all, 3)).size).toBe(600n);
    await round();
    expect(all.map(({ olds }) => olds())).toEqual([
      [200, 100, 600],
      [200, 290, 600],
      [200, 600, 600],
      [200, 0],
    ]);
  });

  test('a size that cannot be proved from is not remembered', async () => {
    const tiles = { consistencyProof: () => Promise.reject(new Error('pruned')) };
    const w = { ...key, ...(await peer(inTurn([409, '3\n'], line))) };
    const sizes = new Map();
    const round = async () =>
      accounts((await collect(log.checkpoint(), policyOf([w]), { tiles, sizes })).quorum);
    expect([await round(), await round()]).toEqual([['pruned'], ['signed']]);
  });

  test('without tiles, only new and up-to-date witnesses sign', async () => {
    const all = await Promise.all([0, 5, 3].map((size) => witness(`w${size}`, { size })));
    const { quorum } = await collect(log.checkpoint(), policyOf(all));
    expect(quorum.met).toBe(false);
    expect(accounts(quorum)).toEqual(['signed', 'signed', expect.stringMatching(/holds size 3.*tiles/)]);
  });

  test('a proof from a corrupt tile is never sent', async () => {
    const w = await witness('w', { size: 3 });
    const { dir, tiles } = tiledLog(5);
    flipBit(join(dir, 'tile/0/000.p/5'));
    const { quorum } = await collect(log.checkpoint(), policyOf([w]), { tiles });
    expect(accounts(quorum)[0]).toContain("do not lead to the checkpoint's root");
    expect(w.olds()).toEqual([0]);
  });

  test('five conflicts are followed, and no more', async () => {
    const conflicts = (count) => inTurn(...Array(count).fill([409, '3\n']), line);
    expect((await askScripted(conflicts(5))).account).toBe('signed');
    const { account, requests } = await askScripted(conflicts(6));
    expect([account, requests.length]).toEqual(['it answered 409 6 times', 6]);
  });

  test.each(['', '03\n', '-1\n', '0x3\n', `${2n ** 63n}\n`])('a 409 of %j ends the attempt', async (body) => {
    const { account, requests } = await askScripted(() => [409, body]);
    expect([account, requests.length]).toEqual([expect.stringContaining('the size in its 409'), 1]);
  });
});

describe('replies', () => {
  test('only one valid line of each key at that URL is kept', async () => {
    const [other, stranger] = [cosignatureKey('other'), cosignatureKey('stranger')];
    const junk = [
      'junk\n',
      '\n',
      stranger.line(head),
      other.line(head),
      key.line(treeHead()),
      signatureLine(ORIGIN, 'abcd', 'x'),
    ];
    const { url } = await peer(() =>
      Buffer.concat([Buffer.from([0xff, 10]), Buffer.from(junk.join('') + line + key.line(head, 9n))]),
    );
    const { note } = await collect(log.checkpoint(), policyOf([{ ...key, url }, other]));
    expect(note).toBe(log.checkpoint() + line);
  });

  test.each([
    ['nothing', ''],
    ['a zero timestamp', key.line(head, 0n)],
    ['a signature on another tree', key.line(treeHead())],
    ['a good signature under another name', line.replace('— w', '— x')],
  ])('%s does not count', async (_, reply) => {
    expect(await askScripted(() => reply)).toMatchObject({
      note: log.checkpoint(),
      account: 'its answer has no valid signature by this key',
    });
  });

  test('a hex key signs under any name of up to 255 bytes', async () => {
    const pair = generateKeyPairSync('ed25519');
    for (const [length, met] of [
      [255, true],
      [256, false],
    ]) {
      const named = cosignatureKey('n'.repeat(length), pair);
      const { url } = await peer(() => named.line(head));
      const policy = policyOf([{ name: 'w', vkey: named.publicKey.toString('hex'), url }]);
      expect((await collect(log.checkpoint(), policy)).quorum.met).toBe(met);
    }
  });

  test('128 KiB are read, and an endless reply is cut off', async () => {
    const full = line + 'x'.repeat(128 * 1024 - Buffer.byteLength(line));
    expect((await askScripted(() => full)).account).toBe('signed');
    const { account } = await askScripted((_, response) => void response.write(`${full}x`));
    expect(account).toBe('the reply is larger than 131072 bytes');
  });

  test('a refusal is not retried, and its words cannot drive a terminal', async () => {
    const { account, requests } = await askScripted(() => [403, '\x1b[2Jno\nsecond line']);
    expect([account, requests.length]).toEqual(['it answered 403: "\\u{1b}[2Jno"', 1]);
  });

  test('passing trouble is retried twice in a round, whatever conflicts come between', async () => {
    expect((await askScripted(inTurn([503], [429], line))).account).toBe('signed');
    const { account, requests } = await askScripted(inTurn([502], [409, '3\n'], [504], [503], line));
    expect([account, requests.length]).toEqual(['it answered 503', 4]);
    expect((await askScripted((_, response) => void response.destroy())).requests).toHaveLength(3);
  });

  test.each(['2', 'Fri, 01 Jan 2100 00:00:00 GMT'])('Retry-After: %s is not waited for', async (wait) => {
    expect((await askScripted(inTurn([429, '', { 'retry-after': wait }], line))).account).toBe(
      'it answered 429',
    );
  });

  test.each([
    'Sun, 06 Nov 1994 08:49:37 GMT',
    'Sunday, 06-Nov-94 08:49:37 GMT',
    'Sun Nov  6 08:49:37 1994',
    'soon',
  ])('Retry-After: %s asks for no wait, so the request is retried', async (wait) => {
    expect((await askScripted(inTurn([429, '', { 'retry-after': wait }], line))).account).toBe('signed');
  });

  test('the note never grows beyond what a verifier takes', async () => {
    const crowded = log.checkpoint() + signatureLine('other', 'abcd', 'x').repeat(99);
    const { url } = await peer(() => line);
    const { note, quorum } = await collect(crowded, policyOf([{ ...key, url }]));
    expect([note, ...accounts(quorum)]).toEqual([crowded, 'the note has no room for more signatures']);
  });
});

describe('the input', () => {
  test("keeps others' lines, and a witness's line until a fresh one comes", async () => {
    const [absent, foreign] = [cosignatureKey('absent'), cosignatureKey('foreign').line(head)];
    const { url, requests } = await peer(() => line);
    const input = log.checkpoint() + key.line(head, 1n) + absent.line(head) + foreign;
    const { note, quorum } = await collect(input, policyOf([{ ...key, url }, absent]));
    expect([note, quorum.met]).toEqual([log.checkpoint() + foreign + line + absent.line(head), true]);
    expect(requests[0].body).toBe(log.request() + foreign);
  });

  test.each([
    ['a bad log signature', log.checkpoint().replace('\n5\n', '\n6\n'), log.vkey, {}, 'bad-signature'],
    ['a bad witness line', log.checkpoint() + key.line(treeHead()), log.vkey, {}, 'bad-signature'],
    ['another origin, under a policy without logs', log.checkpoint(), '', { origin: 'b' }, 'unknown-log'],
    ['a deadline that is no number', log.checkpoint(), log.vkey, { timeoutMs: NaN }, 'config'],
  ])('with %s is sent to nobody', async (_, input, logKey, options, code) => {
    const { url, requests } = await peer(() => line);
    await expect(collect(input, policyOf([{ ...key, url }], 1, logKey), options)).rejects.toMatchObject({
      code,
    });
    expect(requests).toEqual([]);
  });
});

describe('waiting', () => {
  test.each([
    ['says nothing', () => undefined],
    ['never ends its reply', (_, response) => void response.write(line)],
  ])('the deadline drops a witness that %s', async (_, answer) => {
    const { account, requests } = await askScripted(answer, { timeoutMs: 500 });
    expect(account).toBe('no answer came in time');
    await expect.poll(() => requests.filter(({ closed }) => !closed), { timeout: 10_000 }).toEqual([]);
  });

  test('the deadline drops the reads of tiles too, and blames the log', async () => {
    const server = await silentPeer();
    const { account } = await askScripted(() => [409, '3\n'], {
      tiles: openTiles(server.url),
      timeoutMs: 1500,
    });
    expect(account).toBe('the log gave no proof for it in time');
    await expect.poll(() => server.requests, { timeout: 10_000 }).toMatchObject([{ closed: true }]);
  });

  test('all are asked at once, and all are waited for', async () => {
    const keys = ['a', 'b', 'c'].map((name) => cosignatureKey(name));
    const waiting = [];
    const { url } = await peer(
      ({ path }) =>
        new Promise((resolve) => {
          waiting.push(() => resolve(keys[path[1]].line(head)));
          if (waiting.length === 3) waiting.forEach((answer, i) => setTimeout(answer, 50 * i));
        }),
    );
    const policy = policyOf(
      keys.map((each, i) => ({ ...each, url: `${url}/${i}` })),
      1,
    );
    expect(signers((await collect(log.checkpoint(), policy)).note)).toEqual([ORIGIN, 'a', 'b', 'c']);
  });

  test('untilQuorum stops at the quorum, and asks nobody if the input meets it', async () => {
    const slow = { ...key, ...(await silentPeer()) };
    const quick = [await witness('a'), await witness('b')];
    const policy = policyOf([slow, ...quick], 2);
    const options = { untilQuorum: true, timeoutMs: Infinity };
    const { note, quorum } = await collect(log.checkpoint(), policy, options);
    expect(accounts(quorum)).toEqual(['not waited for, since the quorum was met', 'signed', 'signed']);
    expect((await collect(note, policy, options)).note).toBe(note);
    expect(quick.map(({ olds }) => olds())).toEqual([[0], [0]]);
  });
});

describe('subtrees', () => {
  const algorithms = ['ml-dsa-44'];

  test('are signed by the ML-DSA keys that cosigned, and each is sent only its own line', async () => {
    const all = [await witness('a', { algorithms }), await witness('b', { algorithms }), await witness('ed')];
    const { log, tiles, tree } = tiledLog(300);
    const { note } = await collect(log.checkpoint(), policyOf(all));
    const claim = await tiles.subtree(tree, { start: 256n, end: 290n });
    const policy = policyOf([...all, await witness('late', { algorithms })], 2);
    const { signatures, quorum } = await collectSubtree(note, policy, claim);
    expect(accounts(quorum)).toEqual([
      'signed',
      'signed',
      'only an ML-DSA key signs subtrees',
      'it has not cosigned the checkpoint',
    ]);
    expect(signatures).toEqual(
      all.slice(0, 2).map(({ name, vkey }, i) => ({
        witness: name,
        ...verifySubtreeSignature(signatures[i].line, { vkey, origin: ORIGIN, subtree: claim.subtree }),
      })),
    );
    expect(signers(all[0].requests[1].body)).toEqual(['a']);
    await expect(collectSubtree(note, policy, { ...claim, proof: [] })).rejects.toMatchObject({
      code: 'inconsistent',
    });
  });

  test.each(['bare', 'lines'])(
    'each key at one URL gets its own request, and the reply is %s',
    async (form) => {
      const keys = ['one', 'two', 'refused'].map((name) => mlDsaKey(name));
      const { url, requests } = await peer(({ body }) => {
        const [name, more] = signers(body);
        if (more || name === 'refused') return [403];
        const pq = keys[name === 'one' ? 0 : 1];
        return form === 'bare'
          ? `${pq.signature(head, 0n).subarray(8).toString('base64')}\n`
          : pq.line(head, 0n);
      });
      const { quorum } = await collectSubtree(
        log.checkpoint() + keys.map((pq) => pq.line(head)).join(''),
        policyOf(keys.map((pq) => ({ ...pq, url }))),
        { subtree: { start: 0n, end: 5n, hash: log.hash() }, proof: [] },
      );
      expect(accounts(quorum)).toEqual(['signed', 'signed', 'it answered 403']);
      expect(requests.map(({ body }) => signers(body)).sort()).toEqual([['one'], ['refused'], ['two']]);
    },
  );

  test('a key that has not cosigned is asked with the line of another key at its URL', async () => {
    const { url, vkeys } = await witness('a', { algorithms: ['ed25519', 'ml-dsa-44'] });
    const both = vkeys.map((vkey, i) => ({ name: `key${i}`, vkey, url }));
    const { note } = await collect(log.checkpoint(), policyOf([both[0]]));
    expect(signers(note)).toHaveLength(2);
    const claim = { subtree: { start: 0n, end: 5n, hash: log.hash() }, proof: [] };
    const { signatures } = await collectSubtree(note, policyOf(both), claim);
    expect(signatures.map((one) => one.witness)).toEqual(['key1']);
  });

  test.each([
    ['the subtree at time zero', head, 0n, 1],
    ['the checkpoint, with its time', head, 7n, 0],
    ['another subtree', treeHead(), 0n, 0],
  ])('a signature on %s', async (_, signed, seconds, count) => {
    const pq = mlDsaKey('pq');
    const { url } = await peer(() => pq.line(signed, seconds));
    const claim = { subtree: { start: 0n, end: 5n, hash: log.hash() }, proof: [] };
    const { signatures, quorum } = await collectSubtree(
      log.checkpoint() + pq.line(head),
      policyOf([{ ...pq, url }]),
      claim,
    );
    expect([signatures.length, quorum.met]).toEqual([count, count === 1]);
  });

  test.each([
    ['the subtree', head, 1],
    ['another subtree', treeHead(), 0],
  ])('a witness is sent only its ML-DSA line, and gives a bare signature on %s', async (_, signed, count) => {
    const pq = mlDsaKey('pq');
    const bare = pq.signature(signed, 0n).subarray(8);
    const { url, requests } = await peer(() => `${bare.toString('base64')}\n`);
    const { signatures } = await collectSubtree(
      log.checkpoint() + line + pq.line(head),
      policyOf([key, pq].map((one) => ({ ...one, url }))),
      { subtree: { start: 0n, end: 5n, hash: log.hash() }, proof: [] },
    );
    expect(signers(requests[0].body)).toEqual(['pq']);
    const whole = signatureLine('pq', pq.keyId, Buffer.concat([Buffer.alloc(8), bare]));
    expect(signatures.map((one) => one.line)).toEqual(Array(count).fill(whole));
  });
});
