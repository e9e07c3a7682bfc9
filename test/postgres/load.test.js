// Two `serve` processes on one database, under races, kills and crashes.

import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';
import { verifyAll } from '../cli/helpers.js';
import { entry, tree } from '../engine/helpers.js';
import { testCluster } from './cluster.js';
import { pair } from './helpers.js';

const logsOf = (count) => Array.from({ length: count }, (_, i) => tree(1, 'leaf', `log.example/${i}`));
const latest = async ({ url }, log) => (await fetch(`${url}/${originHash(log.origin)}/checkpoint`)).text();

test('offered the two sides of a fork at once 1,000 times, two instances cosign one side each time', async () => {
  const logs = logsOf(4);
  const sites = await pair(await (await testCluster()).database(), { logs: logs.map((log) => entry(log)) });
  const servers = await Promise.all(sites.map((w) => w.serve()));
  const wins = [0, 0];
  const race = async (log) => {
    expect((await servers[0].add(log.request())).status).toBe(200);
    for (let round = 0; round < 250; round++) {
      // In every other round the sides differ in size too.
      const sides = [log.fork().append('left'), log.fork().append(...['right', 'more'].slice(round % 2))];
      const bodies = sides.map((side) => side.request(log.size));
      const replies = await Promise.all(servers.map((server, i) => server.add(bodies[i])));
      expect(replies.map(({ status }) => status).sort()).toEqual([200, 409]);
      const winner = replies.findIndex(({ status }) => status === 200);
      log = sides[winner];
      wins[winner]++;
      const note = log.checkpoint() + replies[winner].body;
      verifyAll(note, servers[0].listening.vkeys);
      expect(replies[1 - winner].body).toBe(`${log.size}\n`);
      expect(await latest(servers[1 - winner], log)).toBe(note);
    }
  };
  await Promise.all(logs.map(race));
  expect(wins[0] + wins[1]).toBe(1000);
  expect(wins).not.toContain(0);
}, 600_000);

test('killing instances and crashing the database under load loses no cosignature that arrived', async () => {
  const cluster = await testCluster({ synchronous_commit: 'off', wal_writer_delay: '10s' });
  const logs = logsOf(8);
  const sites = await pair(await cluster.database(), { logs: logs.map((log) => entry(log)) });
  sites[1].settings.anchor = { everySeconds: 0 };
  const servers = await Promise.all(sites.map((w) => w.serve()));
  const clients = logs.map((log) => ({ log, old: 0n, received: 0n }));
  const failures = new Set();
  let [running, signed] = [true, 0];

  async function grow(client, turn) {
    while (running) {
      const { log } = client;
      const reply = await servers[turn++ % 2].add(log.request(client.old)).catch(() => ({ status: 'gone' }));
      if (reply.status === 200) {
        client.old = client.received = log.size;
        log.append(`leaf ${log.size}`);
        signed++;
      } else if (reply.status === 409) {
        client.old = BigInt(reply.body);
        expect(client.old).toBeGreaterThanOrEqual(client.received);
      } else await sleep(20, failures.add(reply.status));
    }
  }
  async function underLoad() {
    const goal = signed + 60;
    await expect.poll(() => signed, { interval: 5 }).toBeGreaterThan(goal);
  }
  async function disturb() {
    for (let round = 0; round < 6; round++) {
      const victim = round % 2;
      await underLoad();
      await servers[victim].stop('SIGKILL');
      // The other instance carries on alone, unless the database goes down in the same moment.
      if (round % 3 !== 0) await underLoad();
      await cluster.crash();
      await cluster.start();
      servers[victim] = await sites[victim].serve();
    }
    await underLoad();
  }
  await Promise.all([disturb().finally(() => (running = false)), ...clients.map(grow)]);

  expect(failures).toEqual(new Set(['gone', 503]));
  for (const { log, received } of clients) {
    for (const server of servers) {
      const [, size, root] = (await latest(server, log)).split('\n');
      expect(BigInt(size)).toBeGreaterThanOrEqual(received);
      expect(Buffer.from(root, 'base64')).toEqual(Buffer.from(log.hash(0n, BigInt(size))));
    }
  }
}, 600_000);
