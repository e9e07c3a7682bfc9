// A backup that an earlier release wrote is of use to the present build.

import { copyFileSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import { tempDir } from '../support/temp.js';
import {
  expectExit,
  fill,
  fork,
  grow,
  initialized,
  kindOf,
  kinds,
  LOG,
  NEW,
  OTHER,
  signedTo9,
  upgrade,
} from './site.js';

const cluster = fileCluster();

/** The earlier release makes the backup at size 5, and then signs size 9. */
async function backedUp(kind) {
  const site = await initialized(kind, cluster);
  await site.sign(site.old, grow(0, 3));
  await site.sign(site.old, grow(3, 5));
  await fill(site);
  await site.ok(site.old, ['state', 'backup', 'backup.db']);
  const note = await site.sign(site.old, grow(5, 9));
  return { site, note, contents: await site.contents(site.old) };
}

test.each(kinds('file 2', 'postgres 2'))(
  'In %s, "state restore" works as the first command.',
  async (_, kind) => {
    const { site, contents } = await backedUp(kind);
    if (kind.inDatabase) site.configure({ state: await cluster.database() });
    else site.removeState();
    await site.ok(NEW, ['state', 'restore', 'backup.db']);
    expect(await site.contents(NEW)).toEqual(contents);
    await site.expectAt(9);
  },
);

test.each(kinds('file 1', 'file 2'))(
  'A backup of %s raises the heads and halts the state, if every copy and the anchor are older.',
  async (_, kind) => {
    const { site, note } = await signedTo9(kind);
    const goBack = await site.copyEverything();
    await site.sign(site.old, grow(9, 12));
    const backup = join(tempDir(), 'backup.db');
    await site.ok(site.old, ['state', 'backup', backup]);
    await goBack();
    expectExit(await site.run(NEW, ['state', 'restore', backup]), 3, /state recover --accept/);
    expect(await site.offer(NEW, grow(0, 1, OTHER))).toBe('held');
    await site.run(NEW, ['state', 'recover', '--accept', '-'], note);
    expect(await site.offer(NEW, fork(9))).toBe('held');
    await site.ok(NEW, ['state', 'release', LOG]);
    await site.expectAt(12);
  },
);

test('A backup that the present build makes of an old state restores after the upgrade.', async () => {
  const { site } = await signedTo9(kindOf('file 2'));
  const contents = await fill(site);
  await site.ok(NEW, ['state', 'backup', 'backup.db']);
  await upgrade(site);
  site.removeState();
  await site.ok(NEW, ['state', 'restore', 'backup.db']);
  expect(await site.contents(NEW)).toEqual(contents);
  await site.expectAt(9);
});

function putInPlace(site) {
  site.removeState();
  copyFileSync(site.path('backup.db'), site.path('state.db'));
}

test.each(kinds('file 1', 'token 2'))(
  'In %s, "state restore" takes the backup with the ledger, and holds no log.',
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

test('A backup from before a move of format 1, which numbered the revisions afresh, holds no log.', async () => {
  const { site, contents } = await backedUp(kindOf('file 1'));
  await site
    .configure({ state: 'moved.db' })
    .ok(site.old, ['state', 'import', '--from', 'sqlite', 'state.db']);
  await upgrade(site);
  site.removeState();
  await site.ok(NEW, ['state', 'restore', 'backup.db']);
  expect(await site.contents(NEW)).toEqual(contents);
  await site.expectAt(9);
});

test.each(kinds('file 1', 'file 2'))(
  'A backup of %s that is put in place after the upgrade is repaired.',
  async (_, kind) => {
    const { site, contents } = await backedUp(kind);
    await upgrade(site);
    putInPlace(site);
    expectExit(await site.run(NEW, ['cosign'], fork(5)), 1);
    expect(await site.contents(NEW)).toEqual(contents);
    await site.expectAt(9);
  },
);

test.each(kinds('file 1', 'none 2'))(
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
  const { site } = await backedUp(kindOf('file 1'));
  site.removeState();
  const { code, stderr } = await site.run(NEW, ['state', 'restore', 'backup.db']);
  expect(code).toBeOneOf([1, 2, 3]);
  expect(stderr).toContain('state recover --accept');
  expect(site.ledgers()).toEqual([]);
  expectExit(await site.run(NEW, ['cosign'], fork(5)), 3);
});

test('The backup of a PostgreSQL state is recovered and moved into a new database, as format 1 described.', async () => {
  const { site, note, contents } = await backedUp(kindOf('postgres 1'));
  await site.configure({ state: 'backup.db' }).ok(NEW, ['state', 'recover', '--accept']);
  site.configure({ state: await cluster.database() });
  await site.ok(NEW, ['state', 'import', '--from', 'sqlite', 'backup.db']);
  expect(await site.statuses(NEW)).toMatchObject({ [LOG]: 'held' });
  await site.ok(NEW, ['state', 'recover', '-'], note);
  expect(await site.contents(NEW)).toEqual(contents);
  await site.expectAt(9);
});
