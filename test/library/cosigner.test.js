// The library, through its entry points alone.

import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { CosignerError, createCosigner, memoryStore, openCosigner, sqliteStore } from '../../src/index.ts';
import { memoryLog, memorySigner } from '../../src/testing.ts';
import { post, tempWitness } from '../support/command.js';
import { fakeClock, outcome } from '../support/engine.js';
import { faultySigner } from '../support/faults.js';
import { tempDir } from '../support/temp.js';

const NAME = 'witness.example/w1';
const ORIGIN = 'log.example/a';
const newLog = (...leaves) => memoryLog(ORIGIN, 'seed').append(...leaves);

function closedAfter(part) {
  onTestFinished(() => part.close());
  return part;
}

const create = (options) =>
  createCosigner({
    name: NAME,
    keys: [memorySigner('ed25519', NAME)],
    store: memoryStore(),
    logs: [{ keys: [newLog().vkey] }],
    ...options,
  }).then(closedAfter);

describe("a user's signer", () => {
  describe.each(['ed25519', 'ml-dsa-44'])('%s', (algorithm) => {
    const real = memorySigner(algorithm);
    test.each([
      ['signs with another key', (message) => memorySigner(algorithm).sign(message)],
      ['alters the message and signs that', (message) => real.sign(message.fill(0))],
      ['returns too few bytes', async (message) => (await real.sign(message)).subarray(1)],
      ['returns nothing', () => undefined],
      ['throws', () => Promise.reject(new Error('secret'))],
    ])('that %s changes nothing, and may recover', async (_, fault) => {
      const signer = Object.assign(faultySigner({ ...real, close: async () => {} }), { fault });
      const cosigner = await create({ keys: [memorySigner('ed25519'), signer] });
      const error = await cosigner.cosign(newLog('a').request()).catch((thrown) => thrown);
      expect(error).toBeInstanceOf(CosignerError);
      expect(error).toMatchObject({ code: 'unavailable', message: `the ${algorithm} signer is unavailable` });
      expect(await cosigner.latest(ORIGIN)).toBeUndefined();
      signer.fault = undefined;
      expect(await outcome(cosigner.cosign(newLog('b').request()))).toBe('ok');
    });
  });

  test('that hangs is given up, frees the log, and its late signature is dropped', async () => {
    const signer = faultySigner(memorySigner('ed25519'));
    const cosigner = await create({ keys: [signer] });
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
    onTestFinished(() => vi.useRealTimers());
    const { reached, release } = signer.hold();
    const hung = outcome(cosigner.cosign(newLog('a').request()));
    await reached;
    await vi.advanceTimersByTimeAsync(10_000);
    expect(await hung).toBe('unavailable');
    release();
    const { note } = await cosigner.cosign(newLog('b').request());
    expect(await cosigner.latest(ORIGIN)).toBe(note);
    await cosigner.close();
    expect(vi.getTimerCount()).toBe(0);
  });

  test.each([{ publicKey: new Uint8Array(44) }, { algorithm: 'rsa' }])(
    'is refused at once: %#',
    async (wrong) => {
      await expect(create({ keys: [{ ...memorySigner('ed25519'), ...wrong }] })).rejects.toMatchObject({
        name: 'CosignerError',
        code: 'config',
      });
    },
  );

  test('may be an instance with private fields, and is closed with the cosigner', async () => {
    const inner = memorySigner('ed25519');
    class Kms {
      #inner = inner;
      algorithm = 'ed25519';
      publicKey = inner.publicKey;
      sign(message) {
        return this.#inner.sign(message);
      }
      close() {
        return this.#inner.close();
      }
    }
    const cosigner = await create({ keys: [new Kms()] });
    await cosigner.cosign(newLog('a').request());
    await cosigner.close();
    await expect(inner.sign(Uint8Array.of(1))).rejects.toThrow('closed');
  });
});

describe('a store that is opened again', () => {
  async function used() {
    const path = join(tempDir(), 'state.db');
    const first = await create({ store: sqliteStore(path, { create: true }) });
    const { note } = await first.cosign(newLog('a').request());
    await first.close();
    return { store: closedAfter(sqliteStore(path)), note };
  }

  test('refuses another name, and still refuses a fork under its own', async () => {
    const { store, note } = await used();
    const renamed = create({ store, name: 'witness.example/w2' });
    await expect(renamed).rejects.toMatchObject({ code: 'config', message: expect.stringContaining(NAME) });
    const cosigner = await create({ store });
    expect(await cosigner.latest(ORIGIN)).toBe(note);
    await expect(cosigner.cosign(newLog('b').request())).rejects.toMatchObject({
      code: 'conflict',
      size: 1n,
    });
    expect(await outcome(cosigner.cosign(newLog('b', 'c').request(1n)))).toBe('inconsistent');
  });

  test('refuses its key under another type', async () => {
    const { store } = await used();
    const keys = [{ signer: memorySigner('ed25519', NAME), type: 'log' }];
    await expect(create({ store, keys, logs: [{ own: true }] })).rejects.toThrow('one key has one type');
  });

  test('is not made afresh when its file is gone', () => {
    expect(() => sqliteStore(join(tempDir(), 'state.db'))).toThrow(CosignerError);
  });
});

describe('openCosigner', () => {
  test("has the command's keys and state, and the caller's clock and check", async () => {
    const witness = await tempWitness({ logs: [newLog()] });
    const check = ({ size }) => size < 2n;
    const cosigner = closedAfter(await openCosigner(witness.file, { clock: fakeClock(5000), check }));
    expect(cosigner).toMatchObject({ name: witness.name, vkeys: witness.vkeys });
    expect(await cosigner.cosign(newLog('a').request())).toMatchObject({ size: 1n, timestamp: 5n });
    const input = newLog('a', 'b').request(1n);
    expect(await outcome(cosigner.cosign(input))).toBe('refused');
    const { stdout } = await witness.run(['cosign'], { input });
    expect(await cosigner.latest(ORIGIN)).toBe(stdout);
  });

  test('rejects a missing config', async () => {
    expect(await outcome(openCosigner(join(tempDir(), 'config.json')))).toBe('config');
  });
});

describe("the handler in one's own server", () => {
  async function listening(listener) {
    const server = createServer(listener);
    onTestFinished(() => server.close().closeAllConnections());
    await once(server.listen(0, '127.0.0.1'), 'listening');
    return `http://127.0.0.1:${server.address().port}`;
  }
  const monitorPath = (origin) => `/${createHash('sha256').update(origin).digest('hex')}/checkpoint`;

  test('serves below its prefix, obeys the check, and reports each outcome', async () => {
    const cosigner = await create({ check: ({ size }) => size < 2n });
    const outcomes = [];
    const url = await listening(cosigner.handler({ pathPrefix: '/w', onOutcome: (o) => outcomes.push(o) }));
    const { body } = await post(`${url}/w/add-checkpoint`, newLog('a').request());
    expect(await (await fetch(`${url}/w${monitorPath(ORIGIN)}`)).text()).toBe(
      newLog('a').checkpoint() + body,
    );
    await post(`${url}/w/add-checkpoint`, newLog('a', 'b').request(1n));
    await post(`${url}/add-checkpoint`, newLog('a').request(1n));
    expect(outcomes).toMatchObject([
      { route: 'add-checkpoint', status: 200, origin: ORIGIN, size: 1n },
      { route: 'checkpoint', status: 200 },
      { route: 'add-checkpoint', status: 403, error: { code: 'refused' } },
      { route: 'none', status: 404 },
    ]);
  });

  test('never reaches an own log, which the methods do', async () => {
    const cosigner = await create({ keys: [memorySigner('ml-dsa-44')], logs: [{ own: true }] });
    const log = memoryLog(NAME).append('a', 'b');
    const { note } = await cosigner.signCheckpoint(log.unsignedRequest());
    const subtree = log.subtreeRequest(1n, 2n, note);
    expect(await cosigner.signSubtree(subtree)).toMatch(`— ${NAME} `);
    const url = await listening(cosigner.handler());
    const replies = await Promise.all([
      post(`${url}/sign-checkpoint`, log.append('c').unsignedRequest(2n)),
      post(`${url}/add-checkpoint`, `old 2\n\n${note}`),
      post(`${url}/sign-subtree`, subtree),
      fetch(url + monitorPath(NAME)),
    ]);
    expect(replies.map(({ status }) => status)).toEqual([404, 404, 404, 404]);
    expect(await cosigner.latest(NAME)).toBe(note);
  });

  test('says so, and does not hang, behind a body parser', async () => {
    const onOutcome = vi.fn();
    const handler = (await create()).handler({ onOutcome });
    const url = await listening((request, response) => text(request).then(() => handler(request, response)));
    expect((await post(`${url}/add-checkpoint`, newLog('a').request())).status).toBe(500);
    expect(onOutcome.mock.calls[0][0].error.message).toContain('before any body parser');
  });
});
