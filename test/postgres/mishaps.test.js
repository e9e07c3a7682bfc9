// Ordinary mishaps with PostgreSQL and no ledger, where the anchor alone must stop a fork.

import { expect, test } from 'vitest';
import {
  admin,
  ADMIN,
  expectRefused,
  expectServes,
  expectSigned,
  expectStopped,
  expectUnavailable,
  fork,
  tree,
} from '../state/helpers.js';
import { tempToken } from '../support/softhsm.js';
import { fileCluster, testCluster } from './cluster.js';
import { proxy } from './proxy.js';
import { copyTables, firstInstance, joined, laggingStandby } from './sites.js';

const cluster = fileCluster();

test('a lagging standby signs no fork after serve was stopped during the outage', async () => {
  const primary = await testCluster();
  const link = await proxy(await primary.database());
  const w = await firstInstance({ state: link.url });
  await w.sign(tree(3));
  const server = await w.serve();
  await expectSigned(server, tree(5), 3n);
  const promote = await laggingStandby(primary);
  await expectSigned(server, tree(9), 5n);
  await primary.crash();
  await server.stop();
  link.port = (await promote()).port;
  await expectStopped(w, /anchor/);
});

test('the commit that /readyz makes after an outage does not make up for a lost one', async () => {
  const url = await cluster.database();
  const link = await proxy(url);
  const keys = [{ backend: 'pkcs11', algorithm: 'ed25519', uri: tempToken().uri() }];
  const a = await firstInstance({ state: link.url, keys, anchor: { everySeconds: 0 }, ...ADMIN });
  const b = await joined(a, { state: url });
  const [first, second] = [await a.serve(), await b.serve()];
  await expectSigned(first, tree(5));
  const putBack = await copyTables(url);

  link.onSend = (text) => (/FOR UPDATE/.test(text) ? 'lose reply' : undefined);
  expectUnavailable(await first.add(tree(9).request(5n)));
  link.onSend = undefined;
  await expectSigned(second, tree(9), 5n);
  await second.stop('SIGKILL');
  await putBack();

  const ready = await admin(first, '/readyz');
  expectUnavailable(await first.add(fork(7).request(5n)));
  expect(ready.status, ready.body).toBe(503);
});

test.each([[['init']], [['init', '--unused-key']]])(
  'a stray %j on an empty database is refused, and the cluster goes on',
  async (init) => {
    const state = await cluster.database();
    const a = await firstInstance({ state });
    const b = await joined(a);
    const server = await a.serve();
    await expectSigned(server, tree(9));

    b.configure({ state: await cluster.database() });
    const stray = await b.run(init);
    const signed = await b.run(['cosign'], { input: fork(7).request() });
    b.configure({ state });
    const back = await b.run(['cosign'], { input: tree(9).request(9n) });
    await expectServes(server);
    expectRefused(stray, 3, /anchor/);
    expectRefused(signed, 3);
    expect(back.code, back.stderr).toBe(0);
  },
);
