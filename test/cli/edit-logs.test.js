// `logs add`, `logs disable` and `logs enable`, beside a running `serve`.

import { once } from 'node:events';
import { copyFileSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { tempWitness } from '../support/command.js';
import { expectRefusal } from './helpers.js';

const args = ['--algorithm', 'ed25519'];
const listed = async (run) => JSON.parse((await run(['logs', '--json'])).stdout);

test('a running serve sees each change at once, and the tree is kept while a log is disabled', async () => {
  const log = memoryLog('log.example/a').append('a');
  const { run, serve } = await tempWitness({ args });
  const { add } = await serve();
  expect((await add(log.request())).status).toBe(404);
  expect((await run(['logs', 'add', ` "${log.vkey}"\r\n`, '--qpd', '24'])).code).toBe(0);
  expect((await add(log.request())).status).toBe(200);
  expect((await run(['logs', 'disable', log.origin])).code).toBe(0);
  expect((await add(log.append('b').request(1n))).status).toBe(404);
  expect(await listed(run)).toMatchObject([{ status: 'disabled', size: '1', qpd: 24, source: 'logs add' }]);
  expect((await run(['logs', 'enable', log.origin])).code).toBe(0);
  expect(await add(log.request())).toMatchObject({ status: 409, body: '1\n' });
  expect((await add(log.request(1n))).status).toBe(200);
});

test('the ledger brings the changes back after the state is restored', async () => {
  const [a, b] = ['a', 'b'].map((name) => memoryLog(`log.example/${name}`));
  const { dir, run } = await tempWitness({ args });
  copyFileSync(join(dir, 'state.db'), join(dir, 'old.db'));
  for (const change of [
    ['add', a.vkey],
    ['add', b.vkey],
    ['disable', b.origin],
  ])
    await run(['logs', ...change]);
  for (const end of ['-wal', '-shm']) rmSync(join(dir, `state.db${end}`), { force: true });
  copyFileSync(join(dir, 'old.db'), join(dir, 'state.db'));
  expect((await listed(run)).map(({ status }) => status)).toEqual(['active', 'disabled']);
});

test("the origin comes from a checkpoint's file, its URL or its log's URL, and the key must have signed it", async () => {
  const { dir, run } = await tempWitness({ args });
  const logs = ['one', 'two', 'three'].map((name) => memoryLog(name, name).append('a'));
  const files = { '/two/head': logs[1].checkpoint(), '/three/checkpoint': logs[2].checkpoint() };
  const server = createServer(({ url }, response) =>
    response.writeHead(files[url] ? 200 : 404).end(files[url]),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const url = `http://127.0.0.1:${server.address().port}`;
  writeFileSync(join(dir, 'checkpoint'), logs[0].checkpoint());
  writeFileSync(join(dir, 'key.txt'), Buffer.from(`\ufeff${logs[0].vkey}\r\n`, 'utf16le'));

  expectRefusal(await run(['logs', 'add', logs[1].vkey, 'checkpoint']), 1, /^cosigner: checkpoint: .*sign/);
  expectRefusal(await run(['logs', 'add', 'key.txt', 'checkpoint', '--origin', 'x']), 2, /origin is "one"/);
  for (const operands of [
    ['key.txt', 'checkpoint'],
    [logs[1].vkey, `${url}/two/head`],
    [logs[2].vkey, `${url}/three`],
  ])
    expect((await run(['logs', 'add', ...operands])).code).toBe(0);
  expect((await listed(run)).map(({ origin }) => origin)).toEqual(['one', 'three', 'two']);
});

test('a refusal names its cause, and an entry in the config overrides the commands', async () => {
  const [log, other] = ['a', 'b'].map((name) => memoryLog(`log.example/${name}`, name));
  const { run, vkeys } = await tempWitness({ args, logs: [log] });
  for (const [operands, cause] of [
    [['add', other.vkey, '--origin', log.origin], /another key.*config's "logs" overrides/],
    [['add', other.vkey, '--origin', 'tree '], /ends with a space/],
    [['add', other.vkey, '--origin', 'a\u200btree'], /invisible character U\+200B/],
    [['add', other.vkey, '--qpd', '0'], /--qpd: /],
    [['add', 'missing.vkey'], /cannot read missing\.vkey/],
    [['add', vkeys[0], '--origin', 'x'], /own keys/],
    [['disable', 'nobody'], /not known/],
  ])
    expectRefusal(await run(['logs', ...operands]), 2, cause);
  const overridden = await run(['logs', 'disable', log.origin]);
  expect(overridden).toMatchObject({ code: 1, stderr: expect.stringContaining('config overrides') });
  expect(await listed(run)).toMatchObject([{ origin: log.origin, status: 'active' }]);
});
