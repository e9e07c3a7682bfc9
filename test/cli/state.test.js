import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { encodeVkey } from '../../src/formats/vkey.ts';
import { FORK, signedSite, site, tokenKey } from '../support/site.js';
import { ORIGIN } from '../engine/helpers.js';
import { cosigner, serve } from '../support/command.js';
import { shimToken } from '../support/shim.js';
import { tempToken } from '../support/softhsm.js';
import { tempDir } from '../support/temp.js';
import { expectRefusal } from './helpers.js';

const run = (w, ...args) => (w.save(), cosigner(args, { cwd: w.dir }));

test('serve does not start on a restored state, and answers 503 for a held log until it is recovered', async () => {
  const w = await signedSite({ listen: '127.0.0.1:0' });
  w.restore('old.db');
  const refused = await run(w, 'serve');
  expect(refused.stderr).toMatch(/^cosigner: .*older than its anchor.*state recover --accept/m);
  expect([refused.code, refused.stderr]).toEqual([3, expect.stringContaining('"msg":"halted"')]);
  expect((await run(w, 'state', 'recover', '--accept')).stderr).toContain('Logs held: 2.');
  const server = await serve({ cwd: w.dir });
  for (const body of [FORK.request(3n), FORK.request()]) {
    const reply = await server.add(body);
    expect([reply.status, reply.headers.has('retry-after')]).toEqual([503, true]);
  }
  for (const name of ['three', 'five']) writeFileSync(w.path(name), w[name]);
  expect(await run(w, 'state', 'recover', 'three', 'five')).toMatchObject({
    code: 0,
    stdout: `${ORIGIN}: raised to size 5\n`,
  });
  expect(await server.add(FORK.request(3n))).toMatchObject({ status: 409, body: '5\n' });
  expect(await run(w, 'state', 'recover', 'three')).toMatchObject({ code: 1, stdout: '' });
});

test('a retired key is believed only when listed, and a refused file changes nothing', async () => {
  const w = await signedSite();
  const [vkey] = await w.withKeys(async (keys) => keys.map(encodeVkey));
  await run(w, 'keys', 'add');
  expect((await cosigner(['keys', 'retire', '--stolen', vkey], { cwd: w.dir })).code).toBe(0);
  Object.assign(w.settings, JSON.parse(readFileSync(w.path('config.json'), 'utf8')));
  writeFileSync(w.path('five'), w.five);
  const before = await w.header();
  expectRefusal(await run(w, 'state', 'recover', '--accept', 'five'), 1, /five: .*retiredKeys/);
  expect(await w.header()).toEqual(before);
  w.settings.retiredKeys = [vkey];
  expect((await run(w, 'state', 'recover', '--accept', 'five')).stdout).toContain('confirmed at size 5');
});

test('release states its risk, and like backup and reset-clock needs no PIN', async () => {
  const token = tempToken();
  const w = await signedSite({ keys: [tokenKey(token.uri())] });
  await w.accept();
  writeFileSync(token.pinFile, 'not-the-pin');
  expect(await run(w, 'state', 'release', ORIGIN)).toMatchObject({
    stdout: `${ORIGIN}: released at size 5\n`,
    stderr: expect.stringContaining('fork'),
  });
  for (const args of [['backup', 'backup.db'], ['reset-clock']])
    expect((await run(w, 'state', ...args)).code).toBe(0);
});

test.each([
  [['recover'], /give --accept/],
  [['release'], /one origin, or --all/],
  [['release', ORIGIN, '--all'], /one origin, or --all/],
  [['backup', 'no/such/folder.db'], /cannot write/],
])('state %j is wrong usage', async (args, cause) => {
  const w = site();
  await w.init();
  expectRefusal(await run(w, 'state', ...args), 2, cause);
});

test.each([
  [{}, { backend: 'pkcs11' }, /Ready/],
  [{ noDataObjects: true }, { backend: 'file', path: 'anchor.db' }, /token cannot hold the anchor/],
])(
  'init --pkcs11 on a token with %j writes the anchor %j into the config',
  async (switches, anchor, words) => {
    const cwd = tempDir();
    const args = ['init', '--name', 'w.example', '--pkcs11', shimToken(switches).uri()];
    expect((await cosigner(args, { cwd })).stderr).toMatch(words);
    expect(JSON.parse(readFileSync(`${cwd}/config.json`, 'utf8')).anchor).toEqual(anchor);
  },
);
