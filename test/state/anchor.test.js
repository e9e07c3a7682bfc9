// What holds wherever the anchor is, and then what is particular to a file and to a token.

import { execFileSync } from 'node:child_process';
import { cpSync, readFileSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { chooseAnchor } from '../../src/service/anchor.ts';
import { explain } from '../../src/errors.ts';
import { anchorFile } from '../../src/store/anchor-file.ts';
import { refusal, tree } from '../engine/helpers.js';
import { eventually } from '../signers/pkcs11/helpers.js';
import { outcome } from '../support/engine.js';
import { shimToken } from '../support/shim.js';
import { tempToken } from '../support/softhsm.js';
import { fileKey, FORK, OTHER, recoverFrom, signedSite, site, tokenKey } from '../support/site.js';

const chosen = (w) => w.withKeys((keys) => chooseAnchor(w.config(), keys));
const loseAnchor = (w) =>
  w.withKeys(async (keys) => {
    for (const place of (await chooseAnchor(w.config(), keys)).places)
      for (const text of await place.list()) await place.remove(text);
  });

describe.each([
  ['file', () => ({})],
  ['pkcs11', () => ({ keys: [tokenKey(tempToken().uri())] })],
])('with the anchor %s', (backend, settings) => {
  test('a restored state signs nothing, and the latest one can be put back', async () => {
    const w = await signedSite(settings());
    w.rawCopy('latest.db');
    const position = await w.position();
    w.restore('old.db');
    await expect(w.sign(FORK, 3n)).rejects.toEqual(refusal('held', 'older than its anchor'));
    expect(await w.records()).toMatchObject([position]);
    w.restore('latest.db');
    expect(await w.sign(tree(6), 5n)).toMatchObject({ size: 6n });
  });

  test('init does not wipe the slate, and a recovery holds each log and shuts out the lost state', async () => {
    const w = await signedSite(settings());
    w.rawCopy('latest.db');
    w.lose();
    await expect(w.open()).rejects.toEqual(refusal('unavailable', 'there is no state'));
    await expect(w.init(true)).rejects.toEqual(refusal('held', 'does not wipe the slate'));
    expect(w.has('state.db')).toBe(false);
    await w.accept();
    await w.run(async (engine) => {
      expect(await outcome(engine.addCheckpoint(FORK.request()))).toBe('held');
      await recoverFrom(engine, w.five);
      expect(await outcome(engine.addCheckpoint(FORK.request(5n)))).toBe('inconsistent');
      expect(await outcome(engine.addCheckpoint(tree(6).request(5n)))).toBe('ok');
    });
    w.restore('latest.db');
    await expect(w.open()).rejects.toEqual(refusal('held', 'not the state that its anchor names'));
  });

  test('a lost anchor stops the signing, and halts nothing, since it may only be mislaid', async () => {
    const w = await signedSite(settings());
    await loseAnchor(w);
    await expect(w.open()).rejects.toEqual(refusal('held', 'lost its anchor'));
    expect((await w.header()).identity.halt).toBeUndefined();
    await w.accept();
    expect(await w.run((engine) => recoverFrom(engine, w.five))).toBe('confirmed');
  });

  test('a key is refused under a second name, and a key file made for that name is taken back', async () => {
    const w = site(settings());
    expect(await w.init()).toMatchObject({ anchor: backend, waiting: undefined });
    await w.sign(tree(1));
    const keys = [...w.settings.keys, fileKey('second.pem')];
    const second = site({ name: 'other.example', state: 'second.db', keys }, w.dir);
    await expect(second.init(true)).rejects.toEqual(refusal('config', 'one key has one name'));
    expect([w.has('second.db'), w.has('second.pem')]).toEqual([false, false]);
    second.settings.keys.pop();
    await expect(second.accept()).rejects.toEqual(refusal('config', 'one key has one name'));
    expect(await outcome(w.sign(tree(3), 1n))).toBe('ok');
  });

  test('two engines that write before every reply never mistake each other for a restore', async () => {
    const w = site({ ...settings(), anchor: { everySeconds: 0 } });
    await w.init();
    const engines = await Promise.all([w.open(), w.open()]);
    await Promise.all(
      [undefined, OTHER].map(async (origin, i) => {
        for (let size = 1; size <= 15; size++) {
          await engines[i].addCheckpoint(tree(size, 'leaf', origin).request(BigInt(size - 1)));
          if (i === 0 && size === 14) w.rawCopy('old.db');
        }
      }),
    );
    const position = await w.position();
    expect(await w.records()).toContainEqual(expect.objectContaining(position));
    for (const engine of engines) await engine.close();
    expect(w.alarms).toEqual([]);
    w.restore('old.db');
    await expect(w.open()).rejects.toEqual(refusal('held', 'older than its anchor'));
  });

  test('it is written every so often by default', async () => {
    const w = site(settings());
    await w.init();
    expect(await chosen(w)).toMatchObject({ backend, everySeconds: backend === 'file' ? 10 : 300 });
  });
});

describe('a file anchor', () => {
  test('is private, and a missing folder is an outage for the engine and for init', async () => {
    const w = await signedSite({ anchor: { path: 'volume/anchor.db', everySeconds: 0 } });
    expect(statSync(w.path('volume/anchor.db')).mode & 0o777).toBe(0o600);
    const engine = await w.open();
    renameSync(w.path('volume'), w.path('away'));
    expect(await outcome(engine.addCheckpoint(tree(6).request(5n)))).toBe('unavailable');
    for (const start of [w.open, w.init])
      await expect(start()).rejects.toEqual(refusal('unavailable', 'anchor'));
    expect(w.has('volume')).toBe(false);
    renameSync(w.path('away'), w.path('volume'));
    expect(await outcome(engine.addCheckpoint(tree(7).request(5n)))).toBe('ok');
  });

  test('that the config has mislaid is refused by init without a finding', async () => {
    const w = await signedSite();
    w.settings.anchor = { path: 'moved.db' };
    await expect(w.init()).rejects.toEqual(refusal('held', 'not where the config says'));
    renameSync(w.path('anchor.db'), w.path('moved.db'));
    expect(await outcome(w.sign(tree(6), 5n))).toBe('ok');
  });

  test('stops init at its usual place even when the config names another, or none', async () => {
    const w = await signedSite();
    w.lose();
    for (w.settings.anchor of [{ path: 'new.db' }, { backend: 'none' }])
      await expect(w.init(true)).rejects.toEqual(refusal('held', 'does not wipe the slate'));
  });

  test("is never another program's database, nor of a newer format", async () => {
    const w = await signedSite();
    w.settings.anchor = { path: 'old.db' };
    expect(await w.open().catch(explain)).toContain('some other database');
    w.settings.anchor = {};
    await anchorFile(w.path('anchor.db')).add('{"format":2}');
    await expect(w.open()).rejects.toEqual(refusal('config', 'newer format'));
    expect((await w.header()).identity.halt).toBeUndefined();
  });

  test.each(['{', 'null', '{"format":1}'])('with only the record %s is lost', async (text) => {
    const w = await signedSite();
    await loseAnchor(w);
    await anchorFile(w.path('anchor.db')).add(text);
    await expect(w.open()).rejects.toEqual(refusal('held', 'lost its anchor'));
  });

  test('that is restored with the state notices nothing, as the threat model says', async () => {
    const w = await signedSite();
    w.rawCopy('old.db');
    const anchor = readFileSync(w.path('anchor.db'));
    await w.sign(tree(6), 5n);
    w.restore('old.db');
    writeFileSync(w.path('anchor.db'), anchor);
    expect(await outcome(w.sign(tree(5).append('x'), 5n))).toBe('ok');
  });

  test('is not made if the config says none, and the key of a lost state then awaits an import', async () => {
    const w = await signedSite({ anchor: { backend: 'none' } });
    expect(w.has('anchor.db')).toBe(false);
    w.lose();
    expect((await w.init()).waiting).toContain('--unused-key');
    await expect(w.open()).rejects.toEqual(refusal('held', 'may have signed elsewhere'));
  });
});

describe('init', () => {
  test('adds a key to a state that has signed, which keeps its tree', async () => {
    const w = await signedSite();
    w.settings.keys.push(fileKey('new.pem'));
    expect((await w.init()).generated).toHaveLength(1);
    expect((await w.sign(tree(6), 5n)).signatures.match(/\n/g)).toHaveLength(2);
  });

  test('does not make a restored state current, however often it writes to it', async () => {
    const w = await signedSite();
    w.restore('old.db');
    for (const name of ['a', 'b', 'c']) {
      w.settings.keys.push(fileKey(name));
      await expect(w.init()).rejects.toEqual(refusal('held', 'older than its anchor'));
    }
  });

  test('replaces a state that never signed, which then cannot return', async () => {
    const w = site();
    await w.init();
    w.rawCopy('unused.db');
    w.lose();
    await w.init(true);
    await w.sign(tree(3));
    w.restore('unused.db');
    await expect(w.open()).rejects.toEqual(refusal('held', 'not the state that its anchor names'));
  });

  test('does not replace a recovered state, though it has no tree', async () => {
    const w = await signedSite();
    w.lose();
    await w.accept();
    w.lose();
    await expect(w.init(true)).rejects.toEqual(refusal('held', 'does not wipe the slate'));
  });

  test("does not give a state another state's key, and halts neither", async () => {
    const w = await signedSite();
    const second = site({ state: 'second.db', keys: [fileKey('second.pem')] }, w.dir);
    await second.init();
    second.settings.keys.push(fileKey());
    await expect(second.init(true)).rejects.toEqual(refusal('held', 'another state'));
    await expect(second.open()).rejects.toEqual(refusal('config', 'belongs to another state'));
    second.settings.keys.pop();
    expect([await outcome(second.sign(tree(1))), await outcome(w.sign(tree(6), 5n))]).toEqual(['ok', 'ok']);
  });
});

describe('a token', () => {
  test('without data objects gets a file anchor and says why, unless the config insists', async () => {
    const w = site({
      keys: [tokenKey(shimToken({ noDataObjects: true }).uri())],
      anchor: { backend: 'pkcs11' },
    });
    await expect(w.init()).rejects.toEqual(refusal('config', 'Use "file"'));
    w.settings.anchor = {};
    expect(await w.init()).toMatchObject({
      anchor: 'file',
      fallback: expect.stringContaining('data object'),
    });
    w.rawCopy('old.db');
    await w.sign(tree(3));
    w.restore('old.db');
    await expect(w.open()).rejects.toEqual(refusal('held', 'older than its anchor'));
  });

  test('keeps two cosigners apart, and notices the restore of a whole folder', async () => {
    const token = tempToken();
    const [a, b] = ['a', 'b'].map((name) => site({ name, keys: [tokenKey(token.uri(name))] }));
    for (const w of [a, b]) await w.init();
    const copy = site();
    cpSync(a.dir, copy.dir, { recursive: true });
    for (const w of [a, b]) await w.sign(tree(3));
    rmSync(a.dir, { recursive: true });
    cpSync(copy.dir, a.dir, { recursive: true });
    await expect(a.open()).rejects.toEqual(refusal('held', 'older than its anchor'));
    await a.accept();
    expect(await outcome(b.sign(tree(5), 3n))).toBe('ok');
  });

  test('hands the anchor on to a second token while both are in the config', async () => {
    const token = tempToken();
    const pins = ['--pin', token.pin, '--so-pin', 'so-pin'];
    execFileSync('softhsm2-util', ['--init-token', '--free', '--label', 'next', ...pins]);
    const [first, second] = [token.uri(), token.uri().replace('=witness;', '=next;')].map(tokenKey);
    const w = await signedSite({ keys: [first] });
    w.settings.keys = [second];
    await expect(w.init()).rejects.toEqual(refusal('held', 'keep an old token'));
    w.settings.keys = [first, second];
    await w.init();
    w.settings.keys = [second];
    await w.sign(tree(6), 5n);
    w.restore('old.db');
    await expect(w.open()).rejects.toEqual(refusal('held', 'older than its anchor'));
    await expect(site({ keys: [first] }).init(true)).rejects.toEqual(refusal('held', 'wipe the slate'));
  });

  test('that fails to write stops the signing, and heals without a restart', async () => {
    const token = shimToken();
    const w = site({ keys: [tokenKey(token.uri())], anchor: { everySeconds: 0 } });
    await w.init();
    const engine = await w.open();
    token.set({ createError: 0x30 });
    for (const old of [0n, 3n])
      expect(await outcome(engine.addCheckpoint(tree(3).request(old)))).toBe('unavailable');
    token.set({ createError: false });
    await eventually(() => engine.addCheckpoint(tree(5).request(3n)));
    expect(await w.records()).toMatchObject([await w.position()]);
  });
});
