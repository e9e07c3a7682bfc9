// A mirror through the built command: its role, catching up, and repair.

import { cpSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { originHash } from '../../src/formats/checkpoint.ts';
import { openCosigner } from '../../src/service/cosigner.ts';
import { verifySubtreeSignature } from '../../src/verify.ts';
import { expectRefusal, verifyAll } from '../cli/helpers.js';
import { cosigner, tempWitness } from '../support/command.js';
import { readPage } from '../support/manual.js';
import { mirrorClient } from '../support/mirror.js';
import { tempDir } from '../support/temp.js';

const small = uploadLog('log.example/ca', 300);
const large = small.grown(1000);
const initMirror = (config) => tempWitness({ logs: [small], args: ['--mirror', 'tiles'], config });

function tilesOf(log) {
  const folder = tempDir();
  log.writeTiles(folder);
  return folder;
}

test('serves below its prefix, and signs nothing for a log while its storage is older than the state', async () => {
  const { dir, run, serve, vkeys } = await initMirror({ pathPrefix: '/m', adminListen: '127.0.0.1:0' });
  const { url, listening } = await serve();
  const m = mirrorClient(url);
  const admin = async (path) => (await fetch(`${listening.adminUrl}/${path}`)).text();
  await m.submit(small);
  cpSync(join(dir, 'tiles'), join(dir, 'old'), { recursive: true });
  const note = large.tree.checkpoint() + (await m.submit(large)).body;
  verifyAll(note, vkeys);
  const subtree = () => m.post('sign-subtree', large.tree.subtreeRequest(0n, 256n, note));
  const claim = { origin: large.origin, subtree: { start: 0n, end: 256n, hash: large.tree.hash(0n, 256n) } };
  expect(verifySubtreeSignature((await subtree()).body, { vkey: vkeys[0], ...claim })).toBeDefined();
  expect(await admin('readyz')).toContain('storage: ok');

  rmSync(join(dir, 'tiles'), { recursive: true });
  cpSync(join(dir, 'old'), join(dir, 'tiles'), { recursive: true });
  expect(await subtree()).toMatchObject({ status: 503, body: expect.stringContaining('not whole') });
  expect(await m.upload(large.upload(1000))).toMatchObject({ status: 409, body: '1000\n300\n\n' });
  expect(await run(['doctor'])).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(/fail +storage .* 300 of 1000 entries/),
  });
  expect(await admin('metrics')).toMatch(/^cosigner_mirror_incomplete_logs 1$/m);
  expect((await m.submit(large)).status).toBe(200);
  expect((await subtree()).status).toBe(200);
  await m.pend(large.grown(1005), 1000);
  expect(await admin('metrics')).toMatch(/^cosigner_mirror_unsigned_entries\{origin="log.example\/ca"\} 5$/m);
  const series = (text) => new Set(text.match(/\bcosigner_mirror_\w+/g));
  const served = series(await admin('metrics'));
  expect(series(readPage('docs/mirror.md'))).toEqual(served);
  expect([...served]).toEqual(expect.arrayContaining([...series(readPage('deploy/alerts.yml'))]));
  expect(JSON.parse((await run(['logs', '--json'])).stdout)).toMatchObject([{ size: '1000' }]);
});

test('cosign --tiles pulls the entries, stops at one that is wrong, and goes on from there', async () => {
  const { dir, run } = await initMirror();
  const source = tilesOf(large);
  const bundle = join(source, 'tile/entries/002');
  const good = readFileSync(bundle);
  writeFileSync(bundle, good.toString('latin1').replace('entry 600', 'entry 666'), 'latin1');
  expectRefusal(await run(['cosign', '--tiles', source]), 1, /entries \[512, 768\) are not those/);
  expectRefusal(await run(['cosign'], { input: large.tree.checkpoint() }), 1, /has 512 of 1000 entries/);
  writeFileSync(bundle, good);
  rmSync(join(source, 'tile/entries/000'));
  const { stdout } = await run(['cosign', '--tiles', source]);
  expect(readFileSync(join(dir, 'tiles', originHash(large.origin), 'checkpoint'), 'utf8')).toBe(stdout);
  expect((await run(['mirror', 'check'])).stdout).toContain('all 1000 signed entries');
});

test('mirror check finds damage anywhere, and nothing is signed until a pull has repaired it', async () => {
  const { dir, run } = await initMirror();
  const source = tilesOf(large);
  const { stdout: note } = await run(['cosign', '--tiles', source]);
  const path = join(dir, 'tiles', originHash(large.origin), 'tile/entries/001');
  writeFileSync(path, readFileSync(path).subarray(1));
  expect(await run(['mirror', 'check'])).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(/entries\/001 .*damaged.* from 256 on/),
  });
  expectRefusal(
    await run(['sign-subtree'], { input: large.tree.subtreeRequest(0n, 2n, note) }),
    3,
    /not whole/,
  );
  expect((await run(['cosign', '--tiles', source])).code).toBe(0);
  expect((await run(['mirror', 'check'])).code).toBe(0);
});

test("a key is never both a witness's and a mirror's, not even after its state is lost", async () => {
  const witness = await tempWitness({ logs: [small], args: ['--algorithm', 'ed25519'] });
  const mirror = await initMirror();
  await witness.run(['cosign'], { input: small.request() });
  await mirror.run(['cosign', '--tiles', tilesOf(small)]);
  await expect(openCosigner(mirror.file)).rejects.toThrow(/keys are a mirror's/);
  witness.configure({ mirror: { storage: 'tiles' } });
  mirror.configure({ mirror: undefined });
  for (const [{ run, dir, settings }, cause] of [
    [witness, /keys are a witness's/],
    [mirror, /keys are a mirror's/],
  ]) {
    for (const command of ['init', 'cosign'])
      expectRefusal(await run([command], { input: small.request() }), 2, cause);
    for (const name of [settings().state, settings().ledger]) rmSync(join(dir, name));
    expectRefusal(await run(['state', 'recover', '--accept']), 2, cause);
  }
});

test('the storage must not hold the keys', async () => {
  expectRefusal(
    await cosigner(['init', '--name', 'm', '--mirror', '.'], { cwd: tempDir() }),
    2,
    /meant to be public/,
  );
});
