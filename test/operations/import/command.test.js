import { copyFileSync, existsSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { readLitewitness, readOmniwitness } from '../../../src/operations/import/witnesses.ts';
import { memoryLog } from '../../../src/testing.ts';
import { expectRefusal, verifyAll } from '../../cli/helpers.js';
import { sigsumLog } from '../../interop/helpers.js';
import { leaves } from '../../support/engine.js';
import { sha256 } from '../../support/logs.js';
import { tempDir } from '../../support/temp.js';
import { headOf, litewitnessFile, openLitewitness, successor, usedKey } from './helpers.js';

const contents = (dir) => readdirSync(dir).map((name) => [name, sha256(readFileSync(join(dir, name)))]);

function sigsumFile(log, key) {
  const hex = (bytes) => Buffer.from(bytes).toString('hex');
  const signature = Buffer.from(log.checkpoint().split(' ').at(-1), 'base64').subarray(4);
  const cosignature = key.signature(headOf(log), 1_700_000_000n).subarray(8);
  const file = join(tempDir(), 'state.cth');
  writeFileSync(
    file,
    `size=${log.size}\nroot_hash=${hex(log.hash())}\nsignature=${hex(signature)}\n` +
      `cosignature=${hex(sha256(key.publicKey))} 1700000000 ${hex(cosignature)}\n`,
  );
  return file;
}

test('a used key signs nothing until its state has been imported, which a dry run does not do', async () => {
  const [key, log] = [usedKey(), memoryLog('log.example/a').append('a', 'b')];
  const ours = await successor({ keys: [key.entry] });
  const db = openLitewitness([log]).exec('CREATE TABLE bastion (origin TEXT, bastion TEXT)');
  db.prepare('INSERT INTO bastion VALUES (?, ?)').run(log.origin, 'bastion.example:443');
  const file = db.close().name;
  const cosign = () => ours.run(['cosign'], { input: log.request(2n) });

  const dry = await ours.take('litewitness', file, '--dry-run', '--json');
  expect(JSON.parse(dry.stdout)).toEqual({
    dryRun: true,
    logs: [{ origin: log.origin, size: '2', tree: 'added', log: 'added' }],
    awaitedKeys: [],
    bastions: ['bastion.example:443'],
  });
  expectRefusal(await cosign(), 3, /state import/);

  const { code, stdout, stderr } = await ours.take('litewitness', file);
  expect(code).toBe(0);
  expect(stdout).toMatch(/^ORIGIN +SIZE +TREE +LOG\nlog.example\/a +2 +added +added\n$/);
  expect(stderr).toMatch(/no -wal file[^]*bastion.example:443[^]*Never start litewitness/);
  verifyAll((await cosign()).stdout, [key.vkey]);
});

test('beside a running serve, --proof and --tiles raise trees, and a new log is served at once', async () => {
  const logs = ['a', 'b', 'new'].map((name) => memoryLog(`log.example/${name}`).append(...leaves(3, name)));
  const [a, b] = logs;
  const config = { keys: [usedKey().entry], logs: [a, b].map(({ vkey }) => ({ keys: [vkey] })) };
  const ours = await successor(config, ['--unused-key']);
  const { add } = await ours.serve();
  const statuses = (oldSize) =>
    Promise.all(logs.map(async (log) => (await add(log.request(oldSize))).status));
  expect(await statuses(0n)).toEqual([200, 200, 404]);

  for (const log of logs) log.append(...leaves(300));
  const file = litewitnessFile(logs);
  const proof = a.proof(0n, 3n).map((hash) => `${Buffer.from(hash).toString('base64')}\n`);
  writeFileSync(join(ours.dir, 'proof'), proof.join(''));
  b.writeTiles(join(ours.dir, 'tiles'));
  expect(await ours.take('litewitness', file, '--proof', 'proof')).toMatchObject({
    code: 1,
    stderr: expect.stringMatching(/log.example\/b.*no proof verifies from our size 3 to 303/),
  });
  expect((await add(a.request())).body).toBe('3\n');

  const { stdout, stderr } = await ours.take('litewitness', file, '--proof', 'proof', '--tiles', 'tiles');
  expect(stdout, stderr).toMatch(/a +303 +raised +known\n.*b +303 +raised +known\n.*new +303 +added +added/);
  expect(await statuses(3n)).toEqual([409, 409, 409]);
  expect(await statuses(303n)).toEqual([200, 200, 200]);
});

test("sigsum-witness's file needs the log's key, and our cosignature", async () => {
  const [key, log] = [usedKey(), sigsumLog('log').append('a', 'b')];
  const ours = await successor({ keys: [key.entry] });
  const take = (file, { vkey }) => ours.take('sigsum-witness', file, '--log', vkey);
  const file = sigsumFile(log, key);
  expectRefusal(await take(file, sigsumLog('other')), 2, /no known log has signed its tree.*--log/);
  expectRefusal(await take(sigsumFile(log, usedKey()), log), 1, /no cosignature by a current key/);
  expect(await take(file, log)).toMatchObject({ code: 0, stdout: expect.stringContaining(log.origin) });
  verifyAll((await ours.run(['cosign'], { input: log.append('c').request(2n) })).stdout, [key.vkey]);
});

test('reads through the -wal file, also behind a link, and leaves the source as it was', () => {
  const db = openLitewitness([memoryLog('log.example/a').append('a')]);
  db.exec('PRAGMA wal_checkpoint(TRUNCATE)');
  db.exec('UPDATE log SET tree_size = 9');
  const [dir, link] = [tempDir(), join(tempDir(), 'link')];
  symlinkSync(join(dir, 'copy.db'), link);
  for (const [suffix, size, warning] of [
    ['', 1n, expect.stringContaining('no -wal file')],
    ['-wal', 9n, undefined],
  ]) {
    copyFileSync(db.name + suffix, join(dir, `copy.db${suffix}`));
    const before = contents(dir);
    expect(readLitewitness(link)).toMatchObject({ logs: [{ tree: { size } }], warning });
    expect(contents(dir)).toEqual(before);
  }
});

test.runIf(existsSync('/proc/locks'))('refuses a database that is still open', () => {
  const db = openLitewitness([memoryLog('log.example/a')]);
  expect(() => readLitewitness(db.name)).toThrow('Stop the old witness first');
  expect(readLitewitness(db.close().name).logs).toHaveLength(1);
});

test('names what is wrong with a file', () => {
  const log = memoryLog('log.example/a').append('a');
  const file = litewitnessFile([log]);
  expect(() => readOmniwitness(file)).toThrow('database of omniwitness: no such table: chkpts');
  expect(() => readLitewitness(`${file}.gone`)).toThrow('there is no such file');
  expect(() => readLitewitness(dirname(file))).toThrow('it is not a file');
  writeFileSync(file, readFileSync(file).fill(0xff, 4096, 4200));
  expect(() => readLitewitness(file)).toThrow(/corrupt|malformed/);
  writeFileSync(file, 'size=1\n'.repeat(100));
  expect(() => readLitewitness(file)).toThrow('file is not a database');
  for (const [change, cause] of [
    [{ size: -1n }, /log.example\/a.*the size/],
    [{ root: 'short' }, /log.example\/a.*the root/],
  ])
    expect(() => readLitewitness(litewitnessFile([{ ...headOf(log), keys: [], ...change }]))).toThrow(cause);
});
