// Format 2 had a ledger, so its two copies may differ when the upgrade finds them, and either may come back later.

import { rmSync } from 'node:fs';
import { describe, expect, test, vi } from 'vitest';
import { fileCluster, PASSWORD } from '../postgres/cluster.js';
import { Database } from '../support/sqlite.js';
import {
  branch,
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
  STOPPED,
  upgrade,
} from './site.js';

const cluster = fileCluster();
const FILE = kindOf('file 2');

/** This request offers a cosigned checkpoint again, with our own signature on it. */
const replay = (note, oldSize) => `old ${oldSize}\n\n${note}`;

describe.each([
  ['state', 'file 2'],
  ['ledger', 'file 2'],
  ['state', 'postgres 2'],
  ['ledger', 'postgres 2'],
])('The %s of the set-up "%s" goes back alone.', (copy, name) => {
  test('It is repaired before the upgrade and after it, which is reported, and no log is held.', async () => {
    const site = await initialized(kindOf(name), cluster);
    await site.sign(site.old, grow(0, 5));
    const putBack = await site.copyState(copy === 'state' ? site.settings.state : site.ledger);
    await site.sign(site.old, grow(5, 7));
    await site.sign(site.old, grow(7, 9));
    for (const size of [9, 10]) {
      await putBack();
      await site.ok(NEW, ['doctor']);
      expect(await site.formats()).toContain(2);
      await site.expectAt(size);
      expect(site.alarms.splice(0)).toContainEqual({ kind: 'repair', copy, heads: 1 });
      expect(await site.formats()).toEqual([3, 3]);
    }
  });
});

test.each(['state', 'ledger'])(
  'A %s that has lost its rows is rebuilt from the other copy.',
  async (copy) => {
    const { site } = await signedTo9(FILE);
    const contents = await fill(site);
    new Database(site.path(copy === 'state' ? 'state.db' : site.ledger)).exec('DELETE FROM heads').close();
    await upgrade(site);
    expect(await site.contents(NEW)).toEqual(contents);
    await site.expectAt(9);
  },
);

test('A ledger that has lost its rows does not vouch for a restored state.', async () => {
  const { site, backTo5 } = await signedTo9(FILE);
  await backTo5();
  new Database(site.path(site.ledger)).exec('DELETE FROM heads').close();
  expectExit(await site.run(NEW, ['cosign'], fork(5)), 3, /anchor/);
});

test('Without its ledger the state is left as it is, and goes on once that is back.', async () => {
  const { site } = await signedTo9(FILE);
  const putBack = await site.copyState(site.ledger);
  site.removeState(site.ledger);
  expectExit(await site.run(NEW, ['cosign'], grow(9, 10)), 3, /ledger is missing/);
  expect(await site.formats()).toEqual([2]);
  await putBack();
  await site.expectAt(9);
});

test('A ledger that format 2 had retired is refused, and its successor repairs the state.', async () => {
  const { site, backTo9 } = await signedTo9(FILE);
  const retired = site.ledger;
  await site.ok(site.old, ['state', 'ledger', 'next.db']);
  await site.sign(site.old, grow(9, 12));
  await backTo9();
  expectExit(await site.configure({ ledger: retired }).run(NEW, ['cosign'], fork(9)), 3, /not the one/);
  await site.configure({ ledger: 'next.db' }).expectAt(12);
});

test("Another cosigner's ledger is refused, and neither is changed.", async () => {
  const [site, other] = [await initialized(FILE), await initialized(FILE)];
  site.configure({ ledger: other.path(other.ledger) });
  expectExit(await site.run(NEW, ['cosign'], grow(0, 5)), 2, /another state/);
  expect(await site.formats()).toEqual([2, 2]);
});

test('An old copy that signed on by itself raises the head and halts the state when it comes back.', async () => {
  const { site } = await signedTo9(FILE);
  const goBack = await site.copyEverything();
  await site.sign(site.old, grow(9, 12));
  const putBack = await site.copyState();
  await goBack();
  await upgrade(site);
  await putBack();
  expectExit(await site.run(NEW, ['cosign'], fork(9)), 3, /forgotten that it signed size 12/);
  expect((await site.contents(NEW)).heads[LOG].size).toBe(12n);
});

describe('The two copies conflict.', () => {
  /** The state has the honest tree of size 9, and the ledger a branch of size 7. */
  async function conflicting() {
    const site = await initialized(FILE);
    await site.sign(site.old, grow(0, 5));
    const goBack = await site.copyEverything();
    const inLedger = await site.sign(site.old, fork(5));
    const putLedgerBack = await site.copyState(site.ledger);
    await goBack();
    const inState = await site.sign(site.old, grow(5, 9));
    await putLedgerBack();
    return { site, inState, inLedger };
  }

  test("The log is held at the ledger's tree until it is named, and the others go on.", async () => {
    const { site, inState } = await conflicting();
    expectExit(await site.run(NEW, ['cosign'], grow(0, 1, OTHER)), 0, /disagreed about "log.example"/);
    expect((await site.contents(NEW)).heads[LOG].size).toBe(7n);
    await site.run(NEW, ['state', 'release', '--all']);
    expect(await site.offer(NEW, branch(5, 8).request(7n))).toBe('held');
    await site.ok(NEW, ['state', 'recover', '-'], inState);
    await site.expectAt(9);
  });

  test('A conflict that format 2 had found still holds the log, and the smaller tree can end it.', async () => {
    const { site, inLedger } = await conflicting();
    expect(await site.offer(site.old, grow(9, 10))).toBe('held');
    expectExit(await site.run(NEW, ['cosign'], grow(9, 10)), 3, /disagreed/);
    await site.ok(NEW, ['state', 'recover', '-'], inLedger);
    expect(await site.offer(NEW, branch(5, 8).request(7n))).toBe('signed');
  });
});

test('A forgotten size outlasts the upgrade and a recovery, and no older checkpoint ends its hold.', async () => {
  const { site, note } = await signedTo9(FILE);
  const goBack = await site.copyEverything();
  const newest = await site.sign(site.old, grow(9, 12));
  await goBack();
  expect(await site.offer(site.old, replay(newest, 12))).toBe('held');
  expectExit(await site.run(NEW, ['cosign'], grow(0, 1, OTHER)), 3, /forgotten that it signed size 12/);
  await site.ok(NEW, ['state', 'recover', '--accept']);
  await site.run(NEW, ['state', 'recover', '-'], note);
  await site.run(NEW, ['state', 'release', '--all']);
  expect(await site.offer(NEW, grow(0, 1, OTHER))).toBe('signed');
  expectExit(await site.run(NEW, ['cosign'], fork(9)), 3, /size 12 was forgotten/);
  await site.ok(NEW, ['state', 'recover', '-'], newest);
  await site.expectAt(12);
});

test('A disabled log stays disabled.', async () => {
  const { site } = await signedTo9(FILE);
  await fill(site);
  await site.ok(site.old, ['logs', 'disable', 'learnt.example']);
  const statuses = await site.statuses(site.old);
  await upgrade(site);
  expect(await site.statuses(NEW)).toEqual({ ...statuses, 'learnt.example': 'disabled' });
});

describe('A command that changes the state works as the first one.', () => {
  test.each(kinds('file 2', 'postgres 2'))(
    '"state ledger --lost" replaces the ledger of %s.',
    async (_, kind) => {
      const { site } = await signedTo9(kind, cluster);
      const next = kind.inDatabase ? (await cluster.database()).replace(/:[^:]*@/, '@') : 'next.db';
      vi.stubEnv('PGPASSWORD', PASSWORD);
      if (kind.inDatabase) await cluster.sql(`DROP DATABASE ${site.ledger.split('/').at(-1)}`);
      else site.removeState(site.ledger);
      await site.ok(NEW, ['state', 'ledger', next, '--lost']);
      await site.expectAt(9);
      expect([site.ledger, ...(await site.formats())]).toEqual([next, 3, 3]);
    },
  );

  test('"state ledger --lost" refuses a ledger that can be read, and keeps its trees.', async () => {
    const { site, backTo5 } = await signedTo9(FILE);
    await backTo5();
    expectExit(await site.run(NEW, ['state', 'ledger', 'next.db', '--lost']), 2, /can be read/);
    await site.expectAt(9);
  });

  test('"state ledger --lost" refuses a restored state.', async () => {
    const { site, backTo5 } = await signedTo9(FILE);
    site.removeState(site.ledger);
    await backTo5();
    expectExit(await site.run(NEW, ['state', 'ledger', 'next.db', '--lost']), 3, /anchor/);
    expect(await site.offer(NEW, fork(5))).toBeOneOf(STOPPED);
  });

  test.each(kinds('file 1', 'file 2'))(
    '"state ledger" gives %s a ledger that repairs an old copy.',
    async (_, kind) => {
      const { site, backTo5 } = await signedTo9(kind);
      await site.ok(NEW, ['state', 'ledger', 'next.db']);
      await backTo5();
      await site.expectAt(9);
    },
  );

  test.each(kinds('token 1', 'file 2'))('"state anchor" moves the anchor of %s.', async (_, kind) => {
    const { site, bothTo9 } = await signedTo9(kind);
    await site.ok(NEW, ['state', 'anchor', 'next-anchor.db']);
    await site.expectAt(9);
    for (const ledger of site.ledgers()) site.removeState(ledger);
    await bothTo9();
    expect(await site.offer(NEW, fork(9))).toBe('held');
  });

  test('"state anchor --lost" replaces a lost anchor.', async () => {
    const { site } = await signedTo9(FILE);
    rmSync(site.path('anchor.db'));
    await site.ok(NEW, ['state', 'anchor', 'anchor.db', '--lost']);
    await site.expectAt(9);
  });

  test.each(['nothing', 'state', 'ledger'])(
    '"state recover --accept" keeps the trees when %s is lost.',
    async (lost) => {
      const { site, note } = await signedTo9(FILE);
      if (lost !== 'nothing') site.removeState(lost === 'state' ? 'state.db' : site.ledger);
      await site.ok(NEW, ['state', 'recover', '--accept']);
      expect((await site.contents(NEW)).heads[LOG].size).toBe(9n);
      expect(await site.offer(NEW, grow(9, 10))).toBe('held');
      await site.ok(NEW, ['state', 'recover', '-'], note);
      await site.expectAt(9);
    },
  );
});
