// A backup that release 1.0.0 wrote is of use to the present build.

import { copyFileSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import { expectExit, fill, fork, grow, initialized, KINDS, kinds, LOG, NEW, OLD, upgrade } from './site.js';

const cluster = fileCluster();

/** Release 1.0.0 makes the backup at size 5, and then signs size 9. */
async function backedUp(kind) {
  const site = await initialized(kind, cluster);
  await site.sign(OLD, grow(0, 3));
  await site.sign(OLD, grow(3, 5));
  await fill(site);
  await site.ok(OLD, ['state', 'backup', 'backup.db']);
  const note = await site.sign(OLD, grow(5, 9));
  return { site, note, contents: await site.contents(OLD) };
}

function putInPlace(site) {
  site.removeState();
  copyFileSync(site.path('backup.db'), site.path('state.db'));
}

test.each(kinds('file', 'token'))(
  'In %s, "state restore" merges the backup with the ledger, and holds no log.',
  async (_, kind) => {
    const { site, contents } = await backedUp(kind);
    const backup = readFileSync(site.path('backup.db'));
    await upgrade(site);
    site.removeState();
    await site.ok(NEW, ['state', 'restore', 'backup.db']);
    expect(await site.contents(NEW)).toEqual(contents);
    expect(Object.values(await site.statuses(NEW))).toEqual(Array(4).fill('active'));
    await site.expectAt(9);
    expect(readFileSync(site.path('backup.db')).equals(backup)).toBe(true);
  },
);

test('A backup from before a move by 1.0.0, which numbered the revisions afresh, holds no log.', async () => {
  const { site, contents } = await backedUp();
  await site.configure({ state: 'moved.db' }).ok(OLD, ['state', 'import', '--from', 'sqlite', 'state.db']);
  await upgrade(site);
  site.removeState();
  await site.ok(NEW, ['state', 'restore', 'backup.db']);
  expect(await site.contents(NEW)).toEqual(contents);
  await site.expectAt(9);
});

test('A backup that is put in place after the upgrade is repaired by the ledger.', async () => {
  const { site, contents } = await backedUp();
  await upgrade(site);
  putInPlace(site);
  expectExit(await site.run(NEW, ['cosign'], fork(5)), 1);
  expect(await site.contents(NEW)).toEqual(contents);
  await site.expectAt(9);
});

test.each(kinds('file', 'none'))(
  'In %s, a backup that is put in place before the upgrade signs only after a recovery.',
  async (_, kind) => {
    const { site, note, contents } = await backedUp(kind);
    putInPlace(site);
    expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /backup/);
    await site.ok(NEW, ['state', 'recover', '--accept']);
    expect(await site.offer(NEW, fork(5))).toBe('held');
    await site.ok(NEW, ['state', 'recover', '-'], note);
    expect(await site.contents(NEW)).toEqual(contents);
    await site.expectAt(9);
  },
);

test('Before there is a ledger, "state restore" refuses and names the recovery.', async () => {
  const { site } = await backedUp();
  site.removeState();
  const { code, stderr } = await site.run(NEW, ['state', 'restore', 'backup.db']);
  expect(code).toBeOneOf([1, 2, 3]);
  expect(stderr).toContain('state recover --accept');
  expect(site.ledgers()).toEqual([]);
  expectExit(await site.run(NEW, ['cosign'], fork(5)), 3);
});

test('The backup of a PostgreSQL state is recovered and moved into a new database, as 1.0.0 described.', async () => {
  const { site, note, contents } = await backedUp(KINDS.postgres);
  await site.configure({ state: 'backup.db' }).ok(NEW, ['state', 'recover', '--accept']);
  site.configure({ state: await cluster.database() });
  await site.ok(NEW, ['state', 'import', '--from', 'sqlite', 'backup.db']);
  expect(await site.statuses(NEW)).toMatchObject({ [LOG]: 'held' });
  await site.ok(NEW, ['state', 'recover', '-'], note);
  expect(await site.contents(NEW)).toEqual(contents);
  await site.expectAt(9);
});
