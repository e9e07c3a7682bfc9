// The present build opens what release 1.0.0 stored, with the config unchanged.

import { generateKeyPairSync } from 'node:crypto';
import { mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import { tempToken } from '../support/softhsm.js';
import {
  branch,
  entry,
  expectExit,
  fill,
  fork,
  grow,
  initialized,
  kinds,
  LEARNT,
  LOG,
  NAME,
  NEW,
  OLD,
  OTHER,
  outcome,
  OWN,
  signedTo9,
  Site,
  STOPPED,
  tree,
  upgrade,
} from './site.js';
import { Database } from '../support/sqlite.js';

const cluster = fileCluster();

test.each(kinds('file', 'token', 'none', 'postgres', 'postgresToken'))(
  'A state in %s is whole after serve has upgraded it.',
  async (_, kind) => {
    const { site, note } = await signedTo9(kind, cluster);
    const contents = await fill(site);
    const config = readFileSync(site.file, 'utf8');
    expect(await site.format()).toBe(1);

    const server = await site.serve(NEW);
    expect(await server.add(fork(5))).toMatchObject({ status: 409, body: '9\n' });
    expectExit(await server.stop(), 0);
    expect(await site.format()).toBe(2);
    expect(await site.contents(NEW)).toEqual(contents);
    expect(site.ledgerFolders()).toEqual(kind.ledger ? ['.'] : []);
    expect(readFileSync(site.file, 'utf8')).toBe(config);
    await site.ok(NEW, ['doctor']);

    await site.open(NEW, async (cosigner) => {
      expect(await cosigner.latest(LOG)).toBe(note);
      for (const origin of [LOG, OTHER, LEARNT]) await cosigner.cosign(grow(9, 10, origin));
      expect(await outcome(cosigner.signCheckpoint(branch(5, 7, OWN).unsignedRequest(5n)))).toBe('conflict');
      expect(await outcome(cosigner.signCheckpoint(tree(10, OWN).unsignedRequest(9n)))).toBe('signed');
    });
  },
);

test('The commands report the same keys, logs and evidence after the upgrade.', async () => {
  const { site } = await signedTo9();
  await fill(site);
  const reports = (build) =>
    Promise.all([
      site.ok(build, ['vkey']),
      site.ok(build, ['logs', '--json']).then(JSON.parse),
      site.ok(build, ['evidence', '--json']).then(JSON.parse),
    ]);
  const before = await reports(OLD);
  await upgrade(site);
  expect(await reports(NEW)).toMatchObject(before);
});

test('A witness that "init --name" set up on a token is upgraded by its first cosign.', async () => {
  const site = new Site({ token: tempToken() });
  await site.ok(OLD, ['init', '--name', NAME, '--pkcs11', site.token.uri(), '--log', tree(0).vkey]);
  const signers = (note) => note.match(/^— \S+ .{5}/gm);
  const before = signers(await site.ok(OLD, ['cosign'], grow(0, 9)));
  expect(before).toHaveLength(3);
  expect(signers(await site.ok(NEW, ['cosign'], grow(9, 10)))).toEqual(before);
  expect([await site.format(), site.ledgerFolders()]).toEqual([2, ['.']]);
});

test('A log that "init --own-log" set up is upgraded by its first sign-checkpoint.', async () => {
  const site = new Site();
  await site.ok(OLD, ['init', '--name', OWN, '--own-log']);
  await site.ok(OLD, ['sign-checkpoint'], tree(5, OWN).unsignedRequest());
  const backTo5 = await site.copyState();
  await site.ok(NEW, ['sign-checkpoint'], tree(9, OWN).unsignedRequest(5n));
  expect(await site.format()).toBe(2);
  await backTo5();
  expectExit(await site.run(NEW, ['sign-checkpoint'], branch(5, 7, OWN).unsignedRequest(5n)), 1);
  await site.ok(NEW, ['sign-checkpoint'], tree(10, OWN).unsignedRequest(9n));
});

test('A state that never signed is upgraded, and then signs.', async () => {
  const site = await initialized();
  await site.ok(NEW, ['cosign'], grow(0, 9));
  expect(await site.format()).toBe(2);
  await site.expectAt(9);
});

test.each(kinds('file', 'token', 'postgres'))(
  'A state in %s is upgraded whole when 1.0.0 was killed ahead of its anchor.',
  async (_, kind) => {
    const { site } = await signedTo9(kind, cluster);
    const server = await site.serve(OLD);
    expect((await server.add(grow(9, 12))).status).toBe(200);
    await server.stop('SIGKILL');
    await upgrade(site);
    await site.expectAt(12);
  },
);

test.each(kinds('file', 'token', 'postgres'))(
  'The commands that only look leave a state in %s usable by 1.0.0.',
  async (_, kind) => {
    const { site } = await signedTo9(kind, cluster);
    await site.ok(NEW, ['doctor']);
    expect(await site.statuses(NEW)).toMatchObject({ [LOG]: 'active' });
    expect([await site.format(), site.ledgers()]).toEqual([1, []]);
    expect(await site.offer(OLD, grow(9, 10))).toBe('signed');
  },
);

describe('The upgrade excuses nothing.', () => {
  test.each(kinds('file', 'token', 'postgres'))(
    'A restored state in %s is refused, and the latest one can still be put back.',
    async (_, kind) => {
      const { site, backTo5, backTo9 } = await signedTo9(kind, cluster);
      await backTo5();
      expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /anchor/);
      expectExit(await site.run(NEW, ['init']), 3);
      expect(await site.offer(NEW, fork(5))).toBe('held');
      expect(await site.offer(OLD, fork(5))).toBeOneOf(STOPPED);
      await backTo9();
      await site.expectAt(9);
    },
  );

  test('A state that has lost its anchor is refused.', async () => {
    const { site, backTo5 } = await signedTo9();
    await backTo5();
    rmSync(site.path('anchor.db'));
    expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /anchor/);
    expect(await site.offer(NEW, fork(5))).toBe('held');
  });

  test('A state that has lost a tree is refused.', async () => {
    const { site } = await signedTo9();
    new Database(site.path('state.db')).exec('DELETE FROM heads').close();
    expectExit(await site.run(NEW, ['cosign'], branch(5, 7).request(0n)), 3);
    expect(await site.offer(NEW, branch(5, 7).request(0n))).toBe('held');
  });

  test.each(kinds('file', 'postgres'))(
    'A halted state in %s stays halted until it is recovered.',
    async (_, kind) => {
      const { site, note, backTo5 } = await signedTo9(kind, cluster);
      await backTo5();
      expect(await site.offer(OLD, fork(5))).toBe('held');
      expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /older than its anchor/);

      await site.ok(NEW, ['state', 'recover', '--accept']);
      expect(await site.offer(NEW, fork(5))).toBe('held');
      await site.ok(NEW, ['state', 'recover', '-'], note);
      await site.expectAt(9);
      expect(await site.format()).toBe(2);
    },
  );

  test('A halt holds even where no anchor bears it out.', async () => {
    const { site, backTo5 } = await signedTo9();
    await backTo5();
    expect(await site.offer(OLD, fork(5))).toBe('held');
    site.configure({ anchor: { backend: 'none' } });
    expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /older than its anchor/);
  });

  test.each(kinds('file', 'postgres'))(
    'In %s, a held log stays held and a released one goes on.',
    async (_, kind) => {
      const { site, note, backTo5 } = await signedTo9(kind, cluster);
      await backTo5();
      await site.ok(OLD, ['state', 'recover', '--accept']);
      await site.ok(OLD, ['state', 'release', OTHER]);
      await upgrade(site);
      expect(await site.statuses(NEW)).toEqual({ [LOG]: 'held', [OTHER]: 'active', [OWN]: 'held' });
      expect(await site.offer(NEW, fork(5))).toBe('held');
      expect(await site.offer(NEW, grow(0, 9, OTHER))).toBe('signed');
      await site.ok(NEW, ['state', 'recover', '-'], note);
      await site.expectAt(9);
    },
  );

  test('A hold of 1.0.0 can be ended by the first command that the present build runs.', async () => {
    const { site } = await signedTo9();
    await site.ok(OLD, ['state', 'recover', '--accept']);
    await site.ok(NEW, ['state', 'release', '--all']);
    await site.expectAt(9);
  });
});

describe('A key that awaits an import goes on waiting.', () => {
  async function waiting() {
    const site = new Site();
    const { privateKey } = generateKeyPairSync('ed25519');
    writeFileSync(site.path('key.pem'), privateKey.export({ format: 'pem', type: 'pkcs8' }), { mode: 0o600 });
    const keys = [{ backend: 'file', algorithm: 'ed25519', path: 'key.pem' }];
    site.configure({ name: NAME, keys, state: 'state.db', logs: [entry(LOG)] });
    expectExit(await site.run(OLD, ['init']), 0, /Nothing will be signed yet/);
    return site;
  }

  test('The import frees it, at the imported tree.', async () => {
    const site = await waiting();
    expectExit(await site.run(NEW, ['cosign'], grow(0, 5)), 3, /state import/);
    const db = new Database(site.path('litewitness.db')).exec(`
      CREATE TABLE log (origin TEXT PRIMARY KEY, tree_size INTEGER NOT NULL, tree_hash TEXT NOT NULL);
      CREATE TABLE key (origin TEXT NOT NULL, key TEXT NOT NULL)`);
    db.prepare('INSERT INTO log VALUES (?, 9, ?)').run(LOG, Buffer.from(tree(9).hash()).toString('base64'));
    db.prepare('INSERT INTO key VALUES (?, ?)').run(LOG, tree(9).vkey);
    db.close();
    await site.ok(NEW, ['state', 'import', '--from', 'litewitness', 'litewitness.db']);
    expect(await site.format()).toBe(2);
    await site.expectAt(9);
  });

  test('A plain init does not free it, and "init --unused-key" does.', async () => {
    const site = await waiting();
    await upgrade(site);
    expect(await site.offer(NEW, grow(0, 5))).toBe('held');
    await site.ok(NEW, ['init', '--unused-key']);
    expect(await site.offer(NEW, grow(0, 5))).toBe('signed');
  });
});

describe('The upgrade gives a SQLite state its ledger.', () => {
  test.each(kinds('file', 'token'))(
    'In %s, the ledger repairs a format 1 copy each time that one is put back.',
    async (_, kind) => {
      const { site, backTo5, backTo9 } = await signedTo9(kind);
      await upgrade(site);
      await backTo5();
      const server = await site.serve(NEW);
      expect(await server.add(fork(5))).toMatchObject({ status: 409, body: '9\n' });
      expect((await server.add(grow(9, 12))).status).toBe(200);
      await server.stop('SIGKILL');
      await backTo9();
      await site.expectAt(12);
      expect([await site.format(), site.ledgers().length]).toEqual([2, 1]);
    },
  );

  test('The repair of a format 1 copy brings back learnt logs and own logs.', async () => {
    const { site, backTo5 } = await signedTo9();
    const { heads, logs } = await fill(site);
    await upgrade(site);
    await backTo5();
    await upgrade(site);
    expect(await site.contents(NEW)).toMatchObject({ heads, logs });
  });

  test('A format 1 copy from before a hold does not end that hold.', async () => {
    const { site, backTo9 } = await signedTo9();
    await site.ok(OLD, ['state', 'recover', '--accept']);
    await upgrade(site);
    await backTo9();
    expect(await site.offer(NEW, grow(9, 10))).toBe('held');
    await site.ok(NEW, ['state', 'release', LOG]);
    await site.expectAt(9);
  });

  test('A format 1 copy gets no fresh ledger once the first one is gone.', async () => {
    const { site, backTo9 } = await signedTo9();
    await site.ok(NEW, ['cosign'], grow(9, 12));
    expect(site.ledgers()).toHaveLength(1);
    rmSync(site.path(site.ledgers()[0]));
    await backTo9();
    expectExit(await site.run(NEW, ['cosign'], fork(9)), 3);
    expect(site.ledgers()).toEqual([]);
  });

  /** These are the steps of the runbook of 1.0.0. */
  function moveAnchor(site) {
    mkdirSync(site.path('../volume/cosigner'), { recursive: true });
    renameSync(site.path('anchor.db'), site.path('../volume/cosigner/anchor.db'));
    site.configure({ anchor: { backend: 'file', path: '../volume/cosigner/anchor.db' } });
  }

  test('The ledger is made beside an anchor on another volume, once that volume is mounted.', async () => {
    const { site, backTo5 } = await signedTo9();
    moveAnchor(site);
    renameSync(site.path('../volume'), site.path('../unmounted'));
    expectExit(await site.run(NEW, ['cosign'], grow(9, 10)), 3);
    expect([await site.format(), site.ledgers()]).toEqual([1, []]);
    renameSync(site.path('../unmounted'), site.path('../volume'));
    await upgrade(site);
    expect(site.ledgerFolders()).toEqual(['../volume/cosigner']);
    await backTo5();
    await site.expectAt(9);
  });

  test('Moving the anchor after the upgrade does not lose the ledger.', async () => {
    const { site } = await signedTo9();
    await upgrade(site);
    const putBack = await site.copyState();
    moveAnchor(site);
    await site.ok(NEW, ['doctor']);
    await site.sign(NEW, grow(9, 12));
    await putBack();
    await site.expectAt(12);
    expect(site.ledgerFolders()).toEqual(['.']);
  });

  test('After the anchor has moved, the ledger still repairs a format 1 copy.', async () => {
    const { site, backTo5 } = await signedTo9();
    await upgrade(site);
    moveAnchor(site);
    await site.sign(NEW, grow(9, 12));
    await backTo5();
    await site.expectAt(12);
    expect(site.ledgerFolders()).toEqual(['.']);
  });

  test('After the anchor has moved, the ledger still rebuilds a lost state.', async () => {
    const { site } = await signedTo9();
    await upgrade(site);
    moveAnchor(site);
    await site.sign(NEW, grow(9, 12));
    site.removeState();
    await site.ok(NEW, ['state', 'restore']);
    await site.expectAt(12);
  });

  test('The whole folder can still be moved after the upgrade.', async () => {
    const { site } = await signedTo9();
    await upgrade(site);
    const moved = new Site();
    renameSync(site.dir, moved.dir);
    await moved.expectAt(9);
    expect(moved.ledgerFolders()).toEqual(['.']);
  });
});
