// Signs that we have forgotten something: our own cosignature on a tree that we lack.

import { describe, expect, test } from 'vitest';
import {
  admin,
  ADMIN,
  expectLogged,
  expectRefused,
  expectRemembers,
  expectServes,
  expectSigned,
  expectStopped,
  expectUnavailable,
  fork,
  metric,
  OTHER,
  ourLines,
  proofFile,
  rawCopy,
  rawCopyOfAll,
  showing,
  tree,
  twin,
  witness,
} from './helpers.js';

/** Signs size 9, and puts every copy back to size 5. Gives the note that is then forgotten. */
async function forgetNine(w) {
  const putBack = rawCopyOfAll(w);
  const nine = await w.sign(tree(9), 5n);
  putBack();
  return nine;
}

describe('our own cosignature', () => {
  test('on a tree that we have forgotten halts the state, and no restore of the state undoes that', async () => {
    const w = await witness({ config: ADMIN });
    await w.sign(tree(5));
    const nine = await forgetNine(w);
    const putBack = rawCopy(w.place('state'));
    const server = await w.serve();
    expectUnavailable(await server.add(showing(tree(9), 5n, ourLines(tree(9), nine))));
    expectUnavailable(await server.add(tree(1, OTHER).request()));
    await expectLogged(server, { level: 'error', msg: 'cosignature forgotten' });
    expect(await metric(server, 'cosigner_alarms_total{kind=')).toBe(1);
    expect((await admin(server, '/readyz')).status).toBe(503);
    await server.stop();
    putBack();
    await expectStopped(w);

    await w.must(['state', 'recover', '--accept', w.write('nine', nine)]);
    await w.using(expectRemembers);
  });

  test('holds only that log if a recovery explains its loss', async () => {
    const w = await witness();
    await w.sign(tree(5));
    const nine = await forgetNine(w);
    await w.must(['state', 'recover', '--accept']);
    await w.must(['state', 'release', '--all']);
    const server = await w.serve();
    expectUnavailable(await server.add(showing(tree(9), 9n, ourLines(tree(9), nine))));
    expectUnavailable(await server.add(fork(7).request(5n)));
    await expectSigned(server, tree(1, OTHER));
    await expectLogged(server, { level: 'error', msg: 'cosignature forgotten' });

    await w.must(['state', 'recover', w.write('nine', nine)]);
    await expectServes(server);
  });

  test('raises no alarm if it is replayed, made up, or known to the ledger', async () => {
    const w = await witness({ config: ADMIN });
    const five = ourLines(tree(5), await w.sign(tree(5)));
    const putBack = rawCopy(w.place('state'));
    const nine = ourLines(tree(9), await w.sign(tree(9), 5n));
    const server = await w.serve();
    putBack();
    await expect
      .poll(() => server.add(showing(tree(9), 9n, nine)), { timeout: 8000 })
      .toMatchObject({ status: 200 });
    expect((await server.add(showing(tree(5), 5n, five))).status).toBe(409);
    // The line has our name and key ID, and is no signature of this tree.
    expect((await server.add(showing(tree(20), 5n, nine))).status).toBe(409);
    await expectServes(server);
    expect((await metric(server, 'cosigner_alarms_total')) ?? 0).toBe(0);
  });
});

describe('state recover FILE raises a log that is not held', () => {
  test.each([
    ['--proof', (w) => w.write('proof', proofFile(tree(9), 5n))],
    ['--tiles', (w) => (tree(9).writeTiles(w.path('tiles')), 'tiles')],
  ])('with %s', async (option, make) => {
    const w = await witness();
    await w.sign(tree(5));
    const recover = ['state', 'recover', w.write('nine', await forgetNine(w))];
    await w.must([...recover, option, make(w)]);
    await w.using(expectRemembers);
  });

  test("but halts the state for another branch, whatever that branch's tiles say", async () => {
    const w = await witness();
    await w.sign(tree(5));
    const branch = w.write('branch', await twin(w).sign(fork(12), 5n));
    await w.sign(tree(9), 5n);
    fork(12).writeTiles(w.path('tiles'));
    expectRefused(await w.run(['state', 'recover', branch, '--tiles', 'tiles']), 1, /no proof verifies/);
    await expectStopped(w, /forgotten/);
  });
});
