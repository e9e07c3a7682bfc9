// Ordinary mishaps. None may end in a cosigned fork, or leave the operator without a way on.

import { generateKeyPairSync } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { tempToken } from '../support/softhsm.js';
import {
  expectRefused,
  expectRemembers,
  expectServes,
  expectSigned,
  expectStopped,
  expectUnavailable,
  folder,
  fork,
  LOGS,
  NAME,
  ORIGIN,
  ourLines,
  rawCopy,
  rawCopyOfAll,
  removeDatabase,
  showing,
  sibling,
  tree,
  twin,
  witness,
} from './helpers.js';

const onToken = () => ['--pkcs11', tempToken().uri()];

describe('a fork is not signed', () => {
  test.each([
    ['a token', onToken],
    ['a key file', () => []],
  ])('when a raw copy of the state is put back after a kill, with %s', async (_, args) => {
    const w = await witness({ args: args() });
    const server = await w.serve();
    await expectSigned(server, tree(5));
    const putBack = rawCopy(w.place('state'));
    await expectSigned(server, tree(9), 5n);
    await server.stop('SIGKILL');
    putBack();
    await expectServes(await w.serve());
  });

  test.each([
    ['a ledger each', []],
    ['no ledger', ['--ledger', 'none']],
  ])('when two copies of a folder run on one token, with %s', async (_, args) => {
    const w = await witness({ args: [...onToken(), ...args], config: { anchor: { everySeconds: 0 } } });
    await w.must(['cosign'], { input: tree(5).request() });
    const copy = twin(w);
    const [first, second] = [await w.serve(), await copy.serve()];
    await expectSigned(first, tree(9), 5n);
    expectUnavailable(await second.add(fork(7).request(5n)));
    expectUnavailable(await second.add(fork(7).request(7n)));
    await second.stop();
    await expectServes(first);
  });

  test('when everything was restored, and a request then shows our cosignature on a later tree', async () => {
    const w = await witness();
    await w.sign(tree(5));
    const putBack = rawCopyOfAll(w);
    const note = await w.sign(tree(9), 5n);
    putBack();
    const server = await w.serve();
    const shown = await server.add(showing(tree(9), 9n, ourLines(tree(9), note)));
    expectUnavailable(await server.add(fork(7).request(5n)));
    expectUnavailable(shown);
  });

  test('when "state recover" is given another branch of a log that is not held', async () => {
    const w = await witness();
    await w.sign(tree(5));
    const branch = w.write('branch', await twin(w).sign(fork(12), 5n));
    await w.sign(tree(9), 5n);
    expectRefused(await w.run(['state', 'recover', branch]), 1, /--proof.*--accept/);
    expectRefused(await w.run(['cosign'], { input: fork(15).request(12n) }), 3, /forgotten/);
  });
});

describe('a typo in the name at init', () => {
  const TYPO = 'witnes.example/w1';

  test("does not block a token's key that has never signed", async () => {
    const args = onToken();
    const mistaken = await witness({ name: TYPO, args });
    const again = sibling(mistaken, { name: NAME });
    const plain = await again.run(['init']);
    await again.must(['init', '--unused-key']);
    expect((await again.must(['cosign'], { input: tree(5).request() })).stdout).toContain(`— ${NAME} `);
    expect((await mistaken.run(['cosign'], { input: fork(7).request() })).code).toBeGreaterThan(1);
    expectRefused(plain, 2, /--unused-key/);
  });

  test('can be mended in the config until the first signature, and no later', async () => {
    const w = await witness({ name: TYPO });
    w.configure({ name: NAME });
    await w.must(['init', '--unused-key']);
    expect(await w.sign(tree(9))).toContain(`— ${NAME} `);

    w.configure({ name: TYPO });
    expect((await w.run(['init', '--unused-key'])).code).toBeGreaterThan(1);
    w.configure({ name: NAME });
    await w.using(expectRemembers);
  });

  test("is no way to free a token's key that has signed", async () => {
    const mistaken = await witness({ name: TYPO, args: onToken() });
    await mistaken.must(['cosign'], { input: tree(5).request() });
    expect((await sibling(mistaken, { name: NAME }).run(['init', '--unused-key'])).code).toBeGreaterThan(1);
    await mistaken.must(['cosign'], { input: tree(9).request(5n) });
  });
});

test('a backup that is restored a second time loses nothing', async () => {
  const w = await witness();
  await w.sign(tree(5));
  await w.must(['state', 'backup', 'backup.db']);
  const backup = readFileSync(w.path('backup.db'));
  await w.sign(tree(9), 5n);
  removeDatabase(w.place('state'));
  await w.must(['state', 'restore', 'backup.db']);
  await w.using(expectRemembers);
  await w.must(['state', 'restore', 'backup.db']);
  await w.using((opened) => expectRemembers(opened, 12));
  expect(readFileSync(w.path('backup.db')).equals(backup)).toBe(true);
});

test("an own log's existing key signs again after a recovery from its last checkpoint", async () => {
  const old = await witness({ name: ORIGIN, logs: [], args: ['--own-log'] });
  const nine = (await old.must(['sign-checkpoint'], { input: tree(9).unsignedRequest() })).stdout;
  const w = sibling(old);
  expect((await w.must(['init'])).stderr).toMatch(/Nothing will be signed yet/);
  await w.must(['state', 'recover', '--accept', w.write('nine', nine)]);
  await w.must(['sign-checkpoint'], { input: tree(12).unsignedRequest(9n) });
  expectRefused(await w.run(['sign-checkpoint'], { input: fork(7).unsignedRequest(5n) }), 1, /12/);
});

test.each([
  ['in the same init', []],
  ['in the init before', [['init']]],
])('--unused-key frees a key that was added %s, and not an earlier one', async (_, before) => {
  const keys = ['used.pem', 'new.pem'].map((path) => ({ backend: 'file', algorithm: 'ed25519', path }));
  const w = folder({ name: NAME, keys: [keys[0]], state: 'state.db', logs: LOGS });
  for (const { path } of keys) {
    const pem = generateKeyPairSync('ed25519').privateKey.export({ format: 'pem', type: 'pkcs8' });
    writeFileSync(w.path(path), pem, { mode: 0o600 });
  }
  await w.must(['init']);
  w.configure({ keys });
  for (const args of [...before, ['init', '--unused-key']]) await w.must(args);
  await expectStopped(w, /may have signed elsewhere/);
  w.configure({ keys: [keys[1]] });
  expect(await w.sign(tree(5))).toContain(`— ${NAME} `);
});
