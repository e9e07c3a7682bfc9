// A mirror of format 2 keeps a pending head beside each signed one.

import { expect, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { mirrorClient } from '../support/mirror.js';
import { expectExit, LOG, NAME, NEW, OLD, OTHER, Site } from './site.js';

test('A mirror opens whole, and goes on from its pending checkpoints.', async () => {
  const [small, unsigned] = [uploadLog(LOG, 300), uploadLog(OTHER, 20)];
  const large = small.grown(700);
  const site = new Site({ old: OLD[2] });
  const logs = [small, unsigned].flatMap(({ vkey }) => ['--log', vkey]);
  await site.ok(site.old, ['init', '--name', NAME, '--mirror', 'tiles', ...logs]);
  const before = await site.configure({ listen: '127.0.0.1:0' }).serve(site.old);
  const old = mirrorClient(before.url);
  const replies = [await old.submit(small), await old.pend(large, 300), await old.pend(unsigned)];
  expect(replies.map(({ status }) => status)).toEqual([200, 200, 200]);
  const checkpoint = await (await old.get(small, 'checkpoint')).text();
  await before.stop();
  const listed = JSON.parse(await site.ok(site.old, ['logs', '--json']));
  const putBack = await site.copyState();

  const server = await site.serve(NEW);
  const mirror = mirrorClient(server.url);
  expect(JSON.parse(await site.ok(NEW, ['logs', '--json']))).toMatchObject(listed);
  expect(await (await mirror.get(small, 'checkpoint')).text()).toBe(checkpoint);
  await mirror.expectServed(small);
  expect(await mirror.pend(small.grown(800), 300)).toMatchObject({ status: 409, body: '700\n' });
  expect((await mirror.upload(large.upload(300))).status).toBe(200);
  expect((await mirror.upload(unsigned.upload(0))).status).toBe(200);
  await mirror.expectServed(large);
  expectExit(await server.stop(), 0);

  await putBack();
  expect(await site.ok(NEW, ['mirror', 'check'])).toContain('all 700 signed entries');
  await site.ok(NEW, ['history', 'check']);
  await site.ok(NEW, ['doctor']);
});
