// The present build opens what an earlier release stored, with the config unchanged.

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
  kindOf,
  kinds,
  FORMATS,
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
  upgraded,
} from './site.js';
import { Database } from '../support/sqlite.js';

const cluster = fileCluster();

test.each(kinds('file 1', 'none 1', 'postgresToken 1', 'token 2', 'none 2', 'postgres 2'))(
  'A state of %s is whole after serve has upgraded it, which it logs.',
  async (_, kind) => {
    const { site, note } = await signedTo9(kind, cluster);
    const contents = await fill(site);
    const config = readFileSync(site.file, 'utf8');
    expect(await site.format()).toBe(kind.format);

    const server = await site.serve(NEW);
    expect(await server.add(fork(5))).toMatchObject({ status: 409, body: '9\n' });
    expectExit(await server.stop(), 0);
    await server.logged({ msg: 'upgraded', from: kind.format, to: 3, trees: 4, held: 0 });
    expect(server.output.stderr).not.toMatch(/repair/);
    expect(await site.formats()).toEqual(upgraded(kind));
    expect(await site.contents(NEW)).toEqual(contents);
    expect(site.ledgerFolders()).toEqual(kind.ledger && !kind.inDatabase ? ['.'] : []);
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

test.each(kinds('file 1', 'postgres 2'))(
  'The commands that only look report what the release did, and leave %s usable by it.',
  async (_, kind) => {
    const { site } = await signedTo9(kind, cluster);
    await fill(site);
    const formats = await site.formats();
    const reports = (build) =>
      Promise.all([
        site.ok(build, ['vkey']),
        site.ok(build, ['logs', '--json']).then(JSON.parse),
        site.ok(build, ['evidence', '--json']).then(JSON.parse),
      ]);
    expect(await reports(NEW)).toMatchObject(await reports(site.old));
    expect(await site.ok(NEW, ['doctor'])).toContain(`format ${kind.format}`);
    expectExit(await site.run(NEW, ['history']), 3, /keeps no journal/);
    await site.ok(NEW, ['state', 'backup', 'backup.db']);
    expect(await site.formats()).toEqual(formats);
    expect(await site.offer(site.old, grow(9, 10))).toBe('signed');
  },
);

test.each(FORMATS)(
  'A witness of format %i from "init --name" is upgraded by its first cosign.',
  async (format) => {
    const site = new Site({ old: OLD[format], token: tempToken() });
    await site.ok(site.old, ['init', '--name', NAME, '--pkcs11', site.token.uri(), '--log', tree(0).vkey]);
    const signers = (note) => note.match(/^— \S+ .{5}/gm);
    const before = signers(await site.ok(site.old, ['cosign'], grow(0, 9)));
    expect(before).toHaveLength(3);
    const said = new RegExp(`Upgraded the state from format ${format} to 3`);
    expect(signers(expectExit(await site.run(NEW, ['cosign'], grow(9, 10)), 0, said).stdout)).toEqual(before);
    const entries = (await site.ok(NEW, ['history', '--json'])).trim().split('\n').map(JSON.parse);
    expect(entries[0]).toMatchObject({ index: 1, kind: 'upgraded', format, trees: 1 });
    expect(entries.at(-1)).toMatchObject({ kind: 'signed', size: '10' });
    await site.ok(NEW, ['history', 'check']);
    expect([await site.format(), site.ledgerFolders()]).toEqual([3, ['.']]);
  },
);

test('A log that "init --own-log" set up is upgraded by its first sign-checkpoint.', async () => {
  const site = new Site({ old: OLD[2] });
  await site.ok(site.old, ['init', '--name', OWN, '--own-log']);
  await site.ok(site.old, ['sign-checkpoint'], tree(5, OWN).unsignedRequest());
  const backTo5 = await site.copyState();
  await site.ok(NEW, ['sign-checkpoint'], tree(9, OWN).unsignedRequest(5n));
  expect(await site.format()).toBe(3);
  await backTo5();
  expectExit(await site.run(NEW, ['sign-checkpoint'], branch(5, 7, OWN).unsignedRequest(5n)), 1);
  await site.ok(NEW, ['sign-checkpoint'], tree(10, OWN).unsignedRequest(9n));
});

test.each(kinds('file 1', 'file 2'))('A state of %s that never signed is upgraded.', async (_, kind) => {
  const site = await initialized(kind);
  await site.sign(NEW, grow(0, 9));
  expect(await site.format()).toBe(3);
  await site.expectAt(9);
});

test.each(kinds('token 1', 'file 2', 'postgres 2'))(
  'A state of %s is upgraded whole when its release was killed ahead of its anchor.',
  async (_, kind) => {
    const { site } = await signedTo9(kind, cluster);
    const server = await site.serve(site.old);
    expect((await server.add(grow(9, 12))).status).toBe(200);
    await server.stop('SIGKILL');
    await upgrade(site);
    await site.expectAt(12);
  },
);

describe('The upgrade excuses nothing.', () => {
  test.each(kinds('file 1', 'postgres 1', 'token 2', 'postgres 2'))(
    'A state of %s is refused if every copy was restored, and the latest one can still be put back.',
    async (_, kind) => {
      const { site, bothTo5, bothTo9 } = await signedTo9(kind, cluster);
      await bothTo5();
      expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /anchor/);
      expectExit(await site.run(NEW, ['init']), 3);
      expect(await site.offer(NEW, fork(5))).toBe('held');
      expect(await site.offer(site.old, fork(5))).toBeOneOf(STOPPED);
      await bothTo9();
      await site.expectAt(9);
    },
  );

  test('A state that has lost its anchor is refused.', async () => {
    const { site, backTo5 } = await signedTo9(kindOf('file 1'));
    await backTo5();
    rmSync(site.path('anchor.db'));
    expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /anchor/);
    expect(await site.offer(NEW, fork(5))).toBe('held');
  });

  test('A state that has lost a tree is refused.', async () => {
    const { site } = await signedTo9(kindOf('file 1'));
    new Database(site.path('state.db')).exec('DELETE FROM heads').close();
    expectExit(await site.run(NEW, ['cosign'], branch(5, 7).request(0n)), 3);
    expect(await site.offer(NEW, branch(5, 7).request(0n))).toBe('held');
  });

  test.each(kinds('file 1', 'file 2', 'postgres 2'))(
    'A halted state of %s stays halted until it is recovered.',
    async (_, kind) => {
      const { site, note, bothTo5 } = await signedTo9(kind, cluster);
      await bothTo5();
      expect(await site.offer(site.old, fork(5))).toBe('held');
      expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /older than its anchor/);

      await site.ok(NEW, ['state', 'recover', '--accept']);
      expect(await site.offer(NEW, fork(5))).toBe('held');
      await site.ok(NEW, ['state', 'recover', '-'], note);
      await site.expectAt(9);
      expect(await site.format()).toBe(3);
    },
  );

  test.each(kinds('file 1', 'file 2'))(
    'A halt of %s holds where no anchor bears it out.',
    async (_, kind) => {
      const { site, bothTo5 } = await signedTo9(kind);
      await bothTo5();
      expect(await site.offer(site.old, fork(5))).toBe('held');
      site.configure({ anchor: { backend: 'none' } });
      expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /older than its anchor/);
    },
  );

  test.each(kinds('postgres 1', 'file 2'))(
    'In %s, a held log stays held and a released one goes on.',
    async (_, kind) => {
      const { site, note, bothTo5 } = await signedTo9(kind, cluster);
      await bothTo5();
      await site.ok(site.old, ['state', 'recover', '--accept']);
      await site.ok(site.old, ['state', 'release', OTHER]);
      await upgrade(site);
      expect(await site.statuses(NEW)).toEqual({ [LOG]: 'held', [OTHER]: 'active', [OWN]: 'held' });
      expect(await site.offer(NEW, fork(5))).toBe('held');
      expect(await site.offer(NEW, grow(0, 9, OTHER))).toBe('signed');
      await site.ok(NEW, ['state', 'recover', '-'], note);
      await site.expectAt(9);
    },
  );

  test('A hold can be ended by the first command that the present build runs.', async () => {
    const { site } = await signedTo9(kindOf('file 1'));
    await site.ok(site.old, ['state', 'recover', '--accept']);
    await site.ok(NEW, ['state', 'release', '--all']);
    await site.expectAt(9);
  });
});

describe('A key that awaits an import goes on waiting.', () => {
  async function waiting(format) {
    const site = new Site({ old: OLD[format] });
    const { privateKey } = generateKeyPairSync('ed25519');
    writeFileSync(site.path('key.pem'), privateKey.export({ format: 'pem', type: 'pkcs8' }), { mode: 0o600 });
    const keys = [{ backend: 'file', algorithm: 'ed25519', path: 'key.pem' }];
    site.configure({ name: NAME, keys, state: 'state.db', logs: [entry(LOG)] });
    expectExit(await site.run(site.old, ['init']), 0, /Nothing will be signed yet/);
    return site;
  }

  test('The import frees it, at the imported tree.', async () => {
    const site = await waiting(1);
    expectExit(await site.run(NEW, ['cosign'], grow(0, 5)), 3, /state import/);
    const db = new Database(site.path('litewitness.db')).exec(`
      CREATE TABLE log (origin TEXT PRIMARY KEY, tree_size INTEGER NOT NULL, tree_hash TEXT NOT NULL);
      CREATE TABLE key (origin TEXT NOT NULL, key TEXT NOT NULL)`);
    db.prepare('INSERT INTO log VALUES (?, 9, ?)').run(LOG, Buffer.from(tree(9).hash()).toString('base64'));
    db.prepare('INSERT INTO key VALUES (?, ?)').run(LOG, tree(9).vkey);
    db.close();
    await site.ok(NEW, ['state', 'import', '--from', 'litewitness', 'litewitness.db']);
    expect(await site.format()).toBe(3);
    await site.expectAt(9);
  });

  test('A plain init does not free it, and "init --unused-key" does.', async () => {
    const site = await waiting(2);
    await site.ok(NEW, ['init']);
    expect(await site.formats()).toEqual([3, 3]);
    expect(await site.offer(NEW, grow(0, 5))).toBe('held');
    await site.ok(NEW, ['init', '--unused-key']);
    expect(await site.offer(NEW, grow(0, 5))).toBe('signed');
  });
});

describe('A SQLite state has a ledger after the upgrade.', () => {
  test.each(kinds('token 1', 'file 2'))(
    'In %s, the ledger repairs an old copy each time that one is put back.',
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
      expect([await site.format(), site.ledgers().length]).toEqual([3, 1]);
    },
  );

  test('The repair of a format 1 copy brings back learnt logs and own logs.', async () => {
    const { site, backTo5 } = await signedTo9(kindOf('file 1'));
    const { heads, logs } = await fill(site);
    await upgrade(site);
    await backTo5();
    await upgrade(site);
    expect(await site.contents(NEW)).toMatchObject({ heads, logs });
  });

  test('A format 1 copy from before a hold does not end that hold.', async () => {
    const { site, backTo9 } = await signedTo9(kindOf('file 1'));
    await site.ok(site.old, ['state', 'recover', '--accept']);
    await upgrade(site);
    await backTo9();
    expect(await site.offer(NEW, grow(9, 10))).toBe('held');
    await site.ok(NEW, ['state', 'release', LOG]);
    await site.expectAt(9);
  });

  test('A format 1 copy gets no fresh ledger once the first one is gone.', async () => {
    const { site, backTo9 } = await signedTo9(kindOf('file 1'));
    await site.ok(NEW, ['cosign'], grow(9, 12));
    expect(site.ledgers()).toHaveLength(1);
    rmSync(site.path(site.ledgers()[0]));
    await backTo9();
    expectExit(await site.run(NEW, ['cosign'], fork(9)), 3);
    expect(site.ledgers()).toEqual([]);
  });

  /** These are the steps of the runbook of format 1. */
  function moveAnchor(site) {
    mkdirSync(site.path('../volume/cosigner'), { recursive: true });
    renameSync(site.path('anchor.db'), site.path('../volume/cosigner/anchor.db'));
    site.configure({ anchor: { backend: 'file', path: '../volume/cosigner/anchor.db' } });
  }

  test('The ledger is made beside an anchor on another volume, once that volume is mounted.', async () => {
    const { site, backTo5 } = await signedTo9(kindOf('file 1'));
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
    const { site } = await signedTo9(kindOf('file 1'));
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
    const { site, backTo5 } = await signedTo9(kindOf('file 1'));
    await upgrade(site);
    moveAnchor(site);
    await site.sign(NEW, grow(9, 12));
    await backTo5();
    await site.expectAt(12);
    expect(site.ledgerFolders()).toEqual(['.']);
  });

  test('After the anchor has moved, the ledger still rebuilds a lost state.', async () => {
    const { site } = await signedTo9(kindOf('file 1'));
    await upgrade(site);
    moveAnchor(site);
    await site.sign(NEW, grow(9, 12));
    site.removeState();
    await site.ok(NEW, ['state', 'restore']);
    await site.expectAt(12);
  });

  test('The whole folder can still be moved after the upgrade.', async () => {
    const { site } = await signedTo9(kindOf('file 1'));
    await upgrade(site);
    const moved = new Site();
    renameSync(site.dir, moved.dir);
    await moved.expectAt(9);
    expect(moved.ledgerFolders()).toEqual(['.']);
  });
});
