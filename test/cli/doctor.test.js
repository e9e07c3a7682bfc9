import { chmodSync, rmSync, writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { examineModes } from '../../src/operations/doctor/files.ts';
import { examine } from '../../src/operations/doctor/finding.ts';
import { examineKey } from '../../src/operations/doctor/keys.ts';
import { examineStored } from '../../src/operations/doctor/doctor.ts';
import { examineClock } from '../../src/operations/doctor/state.ts';
import { OwnKey } from '../../src/engine/keys.ts';
import { memorySigner } from '../../src/testing.ts';
import { signedSite, site, tokenKey } from '../support/site.js';
import { NAME, tree } from '../engine/helpers.js';
import { importKey } from '../signers/pkcs11/helpers.js';
import { cosigner } from '../support/command.js';
import { faultySigner } from '../support/faults.js';
import { tempToken } from '../support/softhsm.js';

const lines = (findings) =>
  findings.map(({ status, check, detail }) => `${status} ${check} ${detail}`).join('\n');
const stored = (w) => w.withKeys((keys) => examine('state', () => examineStored(w.config(), keys)));

test('gives a line for each check, names a restore without recording it, and goes on after a wrong PIN', async () => {
  const token = tempToken();
  const w = site({ keys: [tokenKey(token.uri())], listen: 0 });
  w.clock.now = Date.now();
  await w.init();
  w.rawCopy('old.db');
  await w.sign(tree(3));
  w.save();
  chmodSync(w.path('config.json'), 0o644);
  const doctor = (...args) => cosigner(['doctor', ...args], { cwd: w.dir });
  const healthy = await doctor();
  const checks = [
    'config',
    'module',
    'token',
    'pin',
    'key',
    'signature',
    'files',
    'state',
    'journal',
    'ledger',
    'anchor',
    'clock',
    'logs',
    'listen',
  ];
  expect(healthy.stdout.match(/^\w+ +\w+/gm)).toEqual(
    checks.map((check) => `${check === 'ledger' ? 'warn' : 'ok  '}  ${check}`),
  );
  expect(healthy.stdout).toMatch(/signs with ed25519 in [\d.]+ ms/);
  expect(healthy.stdout).not.toContain(token.pin);
  expect(healthy.code).toBe(0);

  w.restore('old.db');
  const before = await w.header();
  const restored = await doctor('--json');
  expect(lines(JSON.parse(restored.stdout))).toMatch(
    /^fail anchor .*older than its anchor.*recover --accept/m,
  );
  expect([restored.code, await w.header()]).toEqual([3, before]);

  writeFileSync(token.pinFile, 'not-the-pin');
  const locked = await doctor();
  expect(locked.stdout).toMatch(/^fail +keys .*rejected[^]*^ok +state/m);
  expect(locked.code).toBe(2);
});

test.each([
  ['a file anchor beside the state', () => {}, /^warn anchor .*state's volume.*state anchor PATH/m],
  ['no anchor', (w) => (w.settings.anchor = { backend: 'none' }), /^warn anchor there is none/m],
  ['a lost anchor', (w) => rmSync(w.path('anchor.db')), /^fail anchor .*lost its anchor.*recover/m],
  ['a lost row', (w) => w.sql((db) => db.exec('DELETE FROM heads')), /^fail state .*missing.*recover/m],
  ['a changed row', (w) => w.sql((db) => db.exec('UPDATE heads SET size = 4')), /^fail state .*example\/a/m],
  ['a backup', (w) => w.backUp('copy').then(() => w.restore('copy')), /^fail state .*is a backup/m],
  ['a hold', (w) => w.accept(), /^warn hold a recovery holds 1 /m],
  ['a fork', (w) => w.sign(tree(5, 'fork'), 5n).catch(() => {}), /^warn evidence .*: 1\./m],
])('reports %s, with the mend', async (_, cause, finding) => {
  const w = await signedSite();
  await cause(w);
  expect(lines(await stored(w))).toMatch(finding);
});

test.each([
  [-100, /^ok clock/],
  [59, /^warn clock .*time service/],
  [86_400, /^fail clock .*state reset-clock/],
])('judges the clock by a cosignature that is %i s ahead of it', async (seconds, finding) => {
  const w = site();
  await w.init();
  w.clock.now = Date.now() + seconds * 1000;
  await w.sign(tree(3));
  expect(lines(await w.state((state) => examine('clock', () => examineClock(state))))).toMatch(finding);
});

test('reports secrets that others can read, and a state that they can change', async () => {
  const w = site();
  await w.init();
  const token = tempToken();
  w.settings.keys.push(tokenKey(token.uri()));
  chmodSync(w.path('state.db'), 0o644);
  expect(lines(examineModes(w.config()))).toMatch(/^ok files/);
  for (const path of [w.path('key.pem'), token.pinFile]) chmodSync(path, 0o640);
  for (const name of ['state.db', 'anchor.db']) chmodSync(w.path(name), 0o620);
  expect(lines(examineModes(w.config())).match(/chmod .*/g)).toEqual([
    ...[w.path('key.pem'), token.pinFile].map((path) => `chmod 600 ${path}`),
    ...['state.db', 'anchor.db'].map((name) => `chmod go-w ${w.path(name)}`),
  ]);
});

test('reports a key that has been outside its token', async () => {
  const token = tempToken();
  importKey(token);
  const findings = await site({ keys: [tokenKey(token.uri())] }).withKeys(([key]) => examineKey(key));
  expect(lines(findings)).toMatch(/^warn key .*rotate/im);
});

test.each(['ed25519', 'ml-dsa-44'])(
  'its %s test message is no note or cosignature, and is verified',
  async (name) => {
    const real = memorySigner(name);
    const signer = faultySigner(real);
    const messages = [];
    signer.fault = (message) => (messages.push(message), real.sign(message));
    expect(lines(await examineKey(new OwnKey(NAME, { signer })))).toMatch(/^ok signature/);
    // A note's text, cosignature/v1 and subtree/v1 all hold a newline.
    expect(messages).not.toEqual([]);
    expect(messages.filter((message) => message.includes(0x0a))).toEqual([]);
    signer.fault = () => real.sign(Buffer.from('something else'));
    expect(lines(await examineKey(new OwnKey(NAME, { signer })))).toMatch(
      /^fail signature .*does not verify/,
    );
  },
);
