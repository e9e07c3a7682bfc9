// Lists and SIGHUP, through the built command.

import { once } from 'node:events';
import { truncateSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { expect, onTestFinished, test, vi } from 'vitest';
import { readLogList } from '../../src/client/log-list.ts';
import { MAX_LIST_BYTES } from '../../src/formats/log-list.ts';
import { tree } from '../engine/helpers.js';
import { tempWitness } from '../support/command.js';
import { listOf } from '../../harness/lists.js';
import { tempDir } from '../support/temp.js';

const [a, b, c] = ['a', 'b', 'c'].map((name) => tree(3, 'leaf', `log.example/${name}`));

/** Answers with its `answer`, which a test may change. */
async function listServer(answer) {
  const server = createServer((_, response) => site.answer(response));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  const site = { answer, server, url: `http://127.0.0.1:${server.address().port}/list` };
  return site;
}

/** Sends SIGHUP, and waits for a new log line with this message. */
function hangUp(server, msg) {
  server.entries.length = 0;
  server.child.kill('SIGHUP');
  return server.logged({ msg });
}

test('reads a URL on a timer, and keeps its logs through an outage and a restart', async () => {
  const site = await listServer((response) => response.end(listOf([a])));
  const config = { logLists: [`${site.url}?token=secret`], logListsEverySeconds: 1 };
  const witness = await tempWitness({ config });
  const server = await witness.serve();
  await server.logged({ msg: 'list read', list: site.url, added: 1 });
  expect((await server.add(b.request())).status).toBe(404);
  site.answer = (response) => response.writeHead(500).end(listOf([c]));
  expect((await server.logged({ msg: 'list not read', level: 'warn' })).reason).toContain('500');
  site.answer = (response) => response.end(listOf([b, 'vkey junk\n']));
  await server.logged({ msg: 'list entries skipped', level: 'warn', skipped: 1 });
  expect((await server.add(b.request())).status).toBe(200);
  const { code, stderr } = await server.stop();
  expect([code, stderr.includes('secret')]).toEqual([0, false]);

  site.answer = () => {};
  const again = await witness.serve();
  expect((await again.add(a.request())).status).toBe(200);
  expect((await again.add(c.request())).status).toBe(404);
  expect((await again.stop()).code).toBe(0);
  expect(again.entries.map(({ msg }) => msg)).not.toContain('list not read');
  expect(JSON.parse((await witness.run(['logs', '--json'])).stdout)).toMatchObject(
    [a, b].map(({ origin, vkey }) => ({ origin, keys: [vkey], size: '3', qpd: 86400, source: site.url })),
  );
});

test('SIGHUP reads the logs and the lists again, and a bad config changes nothing', async () => {
  const witness = await tempWitness({ logs: [a], config: { logLists: ['list.txt'] } });
  const server = await witness.serve();
  const status = async (log, old) => (await server.add(log.request(old))).status;
  expect((await server.logged({ msg: 'list not read' })).reason).toContain('no such file');
  writeFileSync(join(witness.dir, 'list.txt'), listOf([b]));
  witness.configure({ logs: [{ keys: [c.vkey] }], pathPrefix: '/elsewhere' });
  await hangUp(server, 'list read');
  expect((await server.logged({ msg: 'some changes need a restart' })).keys).toEqual(['pathPrefix']);
  expect([await status(a), await status(b), await status(c)]).toEqual([404, 200, 200]);

  const good = witness.settings();
  const ours = witness.vkeys[0];
  for (const [text, cause] of [
    ['{', 'config.json'],
    [JSON.stringify({ ...good, logs: [{ keys: [a.vkey] }, { keys: ['junk'] }] }), 'logs[1]'],
    // Only the running engine can find this one: it knows its own name, which the file no longer has.
    [
      JSON.stringify({
        ...good,
        name: 'new',
        statusPage: 'off',
        logs: [{ keys: [a.vkey] }, { keys: [ours] }],
      }),
      'logs[1]',
    ],
  ]) {
    writeFileSync(witness.file, text);
    expect((await hangUp(server, 'config not reloaded')).reason).toContain(cause);
    expect([await status(a), await status(b, 3n), await status(c, 3n)]).toEqual([404, 200, 200]);
    expect((await fetch(server.url)).status).toBe(200);
  }
});

test('SIGHUP switches the log level, and at debug a 409 shows both sizes', async () => {
  const witness = await tempWitness({ logs: [a] });
  const server = await witness.serve();
  await server.add(a.request());
  expect((await server.add(a.request(1n))).status).toBe(409);
  witness.configure({ logLevel: 'debug' });
  await hangUp(server, 'config reloaded');
  await server.add(a.request(2n));
  expect(await server.logged({ status: 409 })).toMatchObject({
    level: 'debug',
    origin: a.origin,
    reason: 'the stored size is 3, not 2',
  });
  expect(server.output.stderr).not.toContain('not 1');
});

const read = (location) => readLogList(location, new AbortController().signal);

test('asks for no list once it has been stopped', async () => {
  const answer = vi.fn((response) => response.end(listOf([a])));
  const site = await listServer(answer);
  await expect(readLogList(site.url, AbortSignal.abort())).rejects.toThrow('aborted');
  expect(answer).not.toHaveBeenCalled();
});

test('gives up on a list that has not ended after 30 s', async () => {
  const site = await listServer((response) => response.write(listOf([a])));
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] });
  onTestFinished(() => void vi.useRealTimers());
  const reading = read(site.url);
  await once(site.server, 'request');
  vi.advanceTimersByTime(30_000);
  await expect(reading).rejects.toThrow('no answer came in time');
}, 20_000);

test('takes nothing from a list that is cut short or too large', async () => {
  const site = await listServer((response) => response.write(listOf([a]), () => response.destroy()));
  await expect(read(site.url)).rejects.toMatchObject({ code: 'unavailable' });
  const packed = gzipSync(Buffer.alloc(MAX_LIST_BYTES + 1, '\n'), { level: 1 });
  site.answer = (response) => response.writeHead(200, { 'content-encoding': 'gzip' }).end(packed);
  await expect(read(site.url)).rejects.toThrow('the reply is larger than');
  const file = join(tempDir(), 'list');
  writeFileSync(file, listOf([a]));
  truncateSync(file, MAX_LIST_BYTES + 1);
  await expect(read(file)).rejects.toThrow(`${file} is larger than`);
});
