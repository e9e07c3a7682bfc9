// The upgrade stops release 1.0.0 on this state, and disturbs nobody else.

import { describe, expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import { post } from '../support/command.js';
import {
  expectExit,
  fork,
  grow,
  initialized,
  KINDS,
  kinds,
  NEW,
  OLD,
  OTHER,
  signedTo9,
  STOPPED,
  tree,
  upgrade,
} from './site.js';

const cluster = fileCluster();

describe('Release 1.0.0 refuses to sign after the upgrade.', () => {
  test.each(kinds('file', 'none', 'postgres'))(
    'It refuses the upgraded state in %s, and its recovery does that state no harm.',
    async (_, kind) => {
      const { site } = await signedTo9(kind, cluster);
      await upgrade(site);
      expectExit(await site.run(OLD, ['cosign'], grow(9, 10)), 2, /format 2/);
      expectExit(await site.run(OLD, ['state', 'recover', '--accept']), 2, /format 2/);
      await site.expectAt(9);
    },
  );

  test.each(kinds('file', 'token', 'postgres', 'postgresToken'))(
    'In %s, it refuses even the copy that was taken just before the upgrade.',
    async (_, kind) => {
      const { site, backTo5, backTo9 } = await signedTo9(kind, cluster);
      await upgrade(site);
      await backTo9();
      expectExit(await site.run(OLD, ['cosign'], grow(9, 10)), 3, /anchor/);
      await backTo5();
      expect(await site.offer(OLD, fork(5))).toBe('held');
    },
  );

  test('After it has halted an old copy, a recovery still finds the latest tree in the ledger.', async () => {
    const { site, backTo9 } = await signedTo9();
    await site.ok(NEW, ['cosign'], grow(9, 12));
    await backTo9();
    expect(await site.offer(OLD, fork(9))).toBe('held');
    expect(await site.offer(NEW, fork(9))).toBeOneOf(['conflict', 'held']);
    await site.ok(NEW, ['state', 'recover', '--accept']);
    await site.ok(NEW, ['state', 'release', '--all']);
    await site.expectAt(12);
  });

  test('Its init does not give the key a fresh state.', async () => {
    const { site } = await signedTo9(KINDS.token);
    await upgrade(site);
    site.removeState();
    expectExit(await site.run(OLD, ['init']), 3, /another state/);
  });

  test.each(kinds('file', 'token', 'none', 'postgres'))(
    'In %s, it stops signing if it was still running.',
    async (_, kind) => {
      const { site } = await signedTo9(kind, cluster);
      const server = await site.serve(OLD);
      expect((await server.add(grow(9, 12))).status).toBe(200);
      await site.ok(NEW, ['init']);
      for (const request of [grow(12, 13), grow(0, 1, OTHER)])
        expect((await server.add(request)).status).toBe(503);
      await site.sign(NEW, grow(12, 14));
      expect((await server.add(fork(12))).status).toBeOneOf([409, 503]);
      expect((await server.add(fork(14))).status).toBe(503);
      await server.stop();
      await site.expectAt(14);
    },
  );

  test('It stops signing subtrees too, although that takes no commit.', async () => {
    const keys = [{ backend: 'file', algorithm: 'ml-dsa-44', path: 'key.pem' }];
    const { site, note } = await signedTo9({ settings: { keys } });
    const server = await site.serve(OLD);
    const ask = () => post(`${server.url}/sign-subtree`, tree(9).subtreeRequest(0n, 4n, note));
    expect((await ask()).status).toBe(200);
    await site.ok(NEW, ['init']);
    expect((await ask()).status).toBe(503);
  });
});

test('Another cosigner that runs 1.0.0 on the same token goes on working.', async () => {
  const { site } = await signedTo9(KINDS.token);
  const settings = { name: 'witness.example/w2', anchor: { everySeconds: 0 } };
  const other = await initialized({ token: site.token, settings });
  await other.sign(OLD, grow(0, 5));
  const backTo5 = await other.copyState();
  const server = await other.serve(OLD);

  await site.ok(NEW, ['cosign'], grow(9, 10));
  expect(await site.format()).toBe(2);
  expect((await server.add(grow(5, 9))).status).toBe(200);
  expectExit(await server.stop(), 0);
  await site.expectAt(10);
  await other.ok(OLD, ['doctor']);
  expect(await other.offer(OLD, grow(9, 10))).toBe('signed');

  await backTo5();
  expectExit(await other.run(OLD, ['cosign'], fork(5)), 3, /older than its anchor/);
});

describe('A PostgreSQL instance may be off during the upgrade.', () => {
  /** Only the second instance has seen size 9. */
  async function pair() {
    const first = await initialized(KINDS.postgres, cluster);
    const second = await first.joined();
    await first.sign(OLD, grow(0, 5));
    const backTo5 = await first.copyState();
    await second.sign(OLD, grow(5, 9));
    return { first, second, backTo5 };
  }

  /** Each of these commits belongs to a start of its own. */
  async function keepBusy(site) {
    for (let size = 0; size < 5; size++) await site.sign(NEW, grow(size, size + 1, OTHER));
  }

  test('It starts with the present build, and not with 1.0.0.', async () => {
    const { first, second } = await pair();
    await upgrade(first);
    await keepBusy(first);
    expect(await second.offer(OLD, grow(9, 10))).toBeOneOf(STOPPED);
    const server = await second.serve(NEW);
    expect((await server.add(grow(9, 10))).status).toBe(200);
    await first.expectAt(10);
    expect((await server.add(grow(11, 12))).status).toBe(200);
  });

  test('It notices that its commits were lost before the upgrade, and halts the others.', async () => {
    const { first, second, backTo5 } = await pair();
    await backTo5();
    await upgrade(first);
    await keepBusy(first);
    expectExit(await second.run(NEW, ['cosign'], fork(5)), 3, /anchor/);
    expect(await first.offer(NEW, fork(5))).toBe('held');
  });

  test('It notices that its commits were lost together with the upgrade.', async () => {
    const { first, second, backTo5 } = await pair();
    await upgrade(first);
    await backTo5();
    expectExit(await second.run(NEW, ['cosign'], fork(5)), 3, /anchor/);
    expect(await first.offer(NEW, fork(5))).toBe('held');
  });

  test('It notices the loss of the commits that it makes after the upgrade.', async () => {
    const { first, second } = await pair();
    await upgrade(first);
    const putBack = await first.copyState();
    await second.sign(NEW, grow(9, 12));
    await putBack();
    await keepBusy(first);
    expectExit(await second.run(NEW, ['cosign'], fork(9)), 3, /anchor/);
  });
});
