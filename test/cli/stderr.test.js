import { once } from 'node:events';
import { readFileSync, truncateSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { memoryLog } from '../../src/testing.ts';
import { cosigner, post, start, tempWitness } from '../support/command.js';
import { tempDir } from '../support/temp.js';

const until = (read) => expect.poll(read, { timeout: 20_000, interval: 20 });
const shell = (script) => ['sh', '-c', script, 'sh'];

/** Starts `serve` behind a shell's redirection and on a known port, since its log may be unreadable. */
async function served(script) {
  const log = memoryLog('log.example/a');
  const witness = await tempWitness({ logs: [log], config: { logLevel: 'debug' } });
  const first = await witness.serve();
  await first.stop();
  witness.configure({ listen: new URL(first.url).host });
  const server = start(['serve'], { cwd: witness.dir, through: shell(script) });
  await until(async () => (await fetch(first.url, { signal: AbortSignal.timeout(2000) })).status).toBe(200);
  let size = 0n;
  const add = async () => (await post(`${first.url}/add-checkpoint`, log.append('a').request(size++))).status;
  return { ...server, add, dir: witness.dir };
}

test('serve signs and stops cleanly while its log is on a full disk', async () => {
  const { child, done, add } = await served('exec "$@" 2>/dev/full');
  expect([await add(), await add()]).toEqual([200, 200]);
  child.kill();
  expect((await done).code).toBe(0);
});

test('serve logs again once there is room', async () => {
  const fill = 'head -c 16777216 /dev/zero >log; ulimit -f 16384; exec "$@" 2>>log';
  const { child, done, add, dir } = await served(fill);
  expect(await add()).toBe(200);
  truncateSync(join(dir, 'log'));
  expect(await add()).toBe(200);
  child.kill();
  expect((await done).code).toBe(0);
  expect(readFileSync(join(dir, 'log'), 'utf8')).toMatch(/"size":"2".*\n.*"stopping".*\n.*"stopped".*\n$/);
});

test("serve outlives its log's reader", async () => {
  const { child, done, add } = await served('exec "$@"');
  await once(child.stderr.destroy(), 'close');
  expect([await add(), await add()]).toEqual([200, 200]);
  child.kill();
  expect((await done).code).toBe(0);
});

test('more lines than a pipe holds arrive whole, and only so many wait', async () => {
  const source = new URL('../../dist/src/server/logger.js', import.meta.url);
  const script = `
    const logger = (await import(${JSON.stringify(source)})).openLogger('info');
    for (let count = 0; count < 10_000; count++) logger.info('—'.repeat(1000));`;
  const { code, stderr } = await cosigner([], {
    through: [process.execPath, '--input-type=module', '-e', `process.stderr;${script}`],
  });
  const lines = stderr.trimEnd().split('\n');
  expect(code).toBe(0);
  expect(new Set(lines.map((line) => JSON.parse(line).msg))).toEqual(new Set(['—'.repeat(1000)]));
  expect(lines.length).toBeGreaterThan(3000);
  expect(lines.length).toBeLessThan(5000);
});

test('a refusal keeps its exit code when it cannot be printed', async () => {
  const { code } = await cosigner(['serve'], { cwd: tempDir(), through: shell('exec "$@" 2>/dev/full') });
  expect(code).toBe(2);
});
