// The upgrade stops the earlier release on this state, and disturbs nobody else.

import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { fileCluster } from '../postgres/cluster.js';
import { post } from '../support/command.js';
import {
  expectExit,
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
  tree,
  upgrade,
} from './site.js';

const cluster = fileCluster();

describe('The earlier release refuses to sign after the upgrade.', () => {
  test.each(kinds('none 1', 'postgres 1', 'file 2', 'postgres 2'))(
    'It refuses the upgraded state of %s, and its recovery does that state no harm.',
    async (_, kind) => {
      const { site } = await signedTo9(kind, cluster);
      await upgrade(site);
      expectExit(await site.run(site.old, ['cosign'], grow(9, 10)), 2, /format 3/);
      expectExit(await site.run(site.old, ['state', 'recover', '--accept']), 2, /format 3/);
      await site.expectAt(9);
    },
  );

  test.each(kinds('file 1', 'postgresToken 1', 'token 2', 'postgres 2'))(
    'In %s, it refuses even the copy that was taken just before the upgrade.',
    async (_, kind) => {
      const { site, bothTo5, bothTo9 } = await signedTo9(kind, cluster);
      await upgrade(site);
      await bothTo9();
      expectExit(await site.run(site.old, ['cosign'], grow(9, 10)), 3, /anchor/);
      await bothTo5();
      expect(await site.offer(site.old, fork(5))).toBe('held');
    },
  );

  test('After it has halted an old copy, a recovery still finds the latest tree in the ledger.', async () => {
    const { site, backTo9 } = await signedTo9(kindOf('file 1'));
    await site.ok(NEW, ['cosign'], grow(9, 12));
    await backTo9();
    expect(await site.offer(site.old, fork(9))).toBe('held');
    expect(await site.offer(NEW, fork(9))).toBeOneOf(['conflict', 'held']);
    await site.ok(NEW, ['state', 'recover', '--accept']);
    await site.ok(NEW, ['state', 'release', '--all']);
    await site.expectAt(12);
  });

  test('Its init does not give the key a fresh state.', async () => {
    const { site } = await signedTo9(kindOf('token 1'));
    await upgrade(site);
    site.removeState();
    expectExit(await site.run(site.old, ['init']), 3, /another state/);
  });

  test.each(kinds('token 1', 'none 1', 'postgres 1', 'file 2', 'none 2', 'postgres 2'))(
    'In %s, it stops signing if it was still running.',
    async (_, kind) => {
      const { site } = await signedTo9(kind, cluster);
      const server = await site.serve(site.old);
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

  test.each(kinds('file 1', 'file 2'))(
    'In %s, it stops signing subtrees, which take no commit.',
    async (_, kind) => {
      const keys = [{ backend: 'file', algorithm: 'ml-dsa-44', path: 'key.pem' }];
      const { site, note } = await signedTo9({ ...kind, settings: { keys } });
      const server = await site.serve(site.old);
      const ask = () => post(`${server.url}/sign-subtree`, tree(9).subtreeRequest(0n, 4n, note));
      expect((await ask()).status).toBe(200);
      await site.ok(NEW, ['init']);
      expect((await ask()).status).toBe(503);
    },
  );
});

test.each(kinds('token 1', 'token 2'))(
  'In %s, another cosigner on the same token goes on.',
  async (_, kind) => {
    const { site } = await signedTo9(kind);
    const settings = { name: 'witness.example/w2', anchor: { everySeconds: 0 } };
    const other = await initialized({ ...kind, token: site.token, settings });
    await other.sign(site.old, grow(0, 5));
    const backTo5 = await other.copyBoth();
    const server = await other.serve(site.old);

    await site.ok(NEW, ['cosign'], grow(9, 10));
    expect(await site.format()).toBe(3);
    expect((await server.add(grow(5, 9))).status).toBe(200);
    expectExit(await server.stop(), 0);
    await site.expectAt(10);
    await other.ok(site.old, ['doctor']);
    expect(await other.offer(site.old, grow(9, 10))).toBe('signed');

    await backTo5();
    expectExit(await other.run(site.old, ['cosign'], fork(5)), 3, /older than its anchor/);
  },
);

describe.each(kinds('postgres 1', 'postgres 2'))(
  'In %s, an instance may be off during the upgrade.',
  (_, kind) => {
    /** Only the second instance has seen size 9. */
    async function pair() {
      const first = await initialized(kind, cluster);
      const second = await first.joined();
      await first.sign(first.old, grow(0, 5));
      const backTo5 = await first.copyBoth();
      await second.sign(second.old, grow(5, 9));
      return { first, second, backTo5 };
    }

    /** Each of these commits belongs to a start of its own. */
    async function keepBusy(site) {
      for (let size = 0; size < 5; size++) await site.sign(NEW, grow(size, size + 1, OTHER));
    }

    test('It starts with the present build, and not with its release.', async () => {
      const { first, second } = await pair();
      await upgrade(first);
      await keepBusy(first);
      expect(await second.offer(second.old, grow(9, 10))).toBeOneOf(STOPPED);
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
      const putBack = await first.copyBoth();
      await second.sign(NEW, grow(9, 12));
      await putBack();
      await keepBusy(first);
      expectExit(await second.run(NEW, ['cosign'], fork(9)), 3, /anchor/);
    });
  },
);

test.each(kinds('postgres 1', 'postgres 2', 'file 2'))(
  'A rolling upgrade of %s under load halts nothing, and loses no signature.',
  async (_, kind) => {
    const first = await initialized({ ...kind, settings: { anchor: { everySeconds: 0 } } }, cluster);
    const sites = [first, kind.inDatabase ? await first.joined() : first];
    const servers = await Promise.all(sites.map((site) => site.serve(site.old)));
    const signed = { [LOG]: 0, [OTHER]: 0 };
    let isLoaded = true;

    /** A log tries the instances in turn, and goes on from the size that a 409 names. */
    async function submit(origin) {
      for (let turn = 0, size = 0; isLoaded; turn++) {
        const reply = await servers[turn % 2]
          .add(grow(size, size + 1, origin))
          .catch(() => ({ status: 503 }));
        expect(reply.status).toBeOneOf([200, 409, 503]);
        if (reply.status === 200) signed[origin] = ++size;
        else if (reply.status === 409) size = Number(reply.body);
        else await sleep(20);
        expect(size).toBeGreaterThanOrEqual(signed[origin]);
      }
    }
    const load = Promise.all([LOG, OTHER].map(submit));
    async function progress() {
      const goal = Math.max(...Object.values(signed)) + 3;
      while (Math.min(...Object.values(signed)) < goal) await Promise.race([load, sleep(10)]);
    }

    try {
      for (const [index, site] of sites.entries()) {
        await progress();
        await servers[index].stop();
        servers[index] = await site.serve(NEW);
      }
      await progress();
    } finally {
      isLoaded = false;
    }
    await load;
    for (const server of servers)
      expect(expectExit(await server.stop(), 0).stderr).not.toMatch(/halt|held"?:[^0]/);
    await sites[0].expectAt(signed[LOG], LOG);
    await sites[1].expectAt(signed[OTHER], OTHER);
  },
);
