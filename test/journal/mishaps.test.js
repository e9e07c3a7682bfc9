// Mishaps by which a state of format 2 signed a fork or stranded its operator. Each runs on the built command.

import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { uploadLog } from '../../harness/uploads.js';
import { originHash } from '../../src/formats/checkpoint.ts';
import {
  expectServes,
  expectSigned,
  expectUnavailable,
  fork,
  listed,
  ORIGIN,
  OTHER,
  rawCopy,
  removeDatabase,
  tree,
  twin,
  witness,
} from '../state/helpers.js';
import { cosigner } from '../support/command.js';
import { withConfigEdits } from '../support/config-edits.js';
import { readPage, runMarkdown } from '../support/manual.js';
import { mirrorClient } from '../support/mirror.js';
import { tempToken } from '../support/softhsm.js';
import { tempDir } from '../support/temp.js';
import { cosign, expectExit, secondToken, snapshot, withOurs } from './helpers.js';

const HALTED = /this state signs nothing/;
const offerFork = (w, origin) => w.run(['cosign'], { input: fork(7, origin).request(5n) });

/** Two servers, each with a copy of the folder, on one ledger. Both know size 5. */
async function clones() {
  const w = await witness({ args: ['--ledger', join(tempDir(), 'ledger.db')] });
  await w.sign(tree(5));
  const clone = twin(w);
  return { w, clone, servers: await Promise.all([w.serve(), clone.serve()]) };
}

async function recovered() {
  const w = await witness();
  await w.must(['state', 'recover', '--accept']);
  await w.must(['state', 'release', '--all']);
  return w;
}

test('of two clones that are sent two branches at once, one signs, the other says 409, and nothing is held', async () => {
  const { w, clone, servers } = await clones();
  const branches = [tree(10), fork(12)];
  const replies = await Promise.all(servers.map((server, i) => server.add(branches[i].request(5n))));
  expect(replies.map(({ status }) => status).toSorted()).toEqual([200, 409]);
  const { size } = branches[replies.findIndex(({ status }) => status === 200)];
  expect(replies.find(({ status }) => status === 409).body).toBe(`${size}\n`);
  for (const each of [w, clone]) expect(await listed(each)).toMatchObject({ [ORIGIN]: `${size} active` });
});

test('replays to one clone while the log grows on the other hold nothing', async () => {
  const { w, clone, servers } = await clones();
  for (let size = 5; size < 25; size++) {
    const [grown, replayed] = await Promise.all([
      servers[0].add(tree(size + 1).request(BigInt(size))),
      servers[1].add(tree(size).request(BigInt(size))),
    ]);
    expect([grown.status, replayed.status]).toEqual([200, expect.toBeOneOf([200, 409])]);
  }
  for (const each of [w, clone]) expect(await listed(each)).toMatchObject({ [ORIGIN]: '25 active' });
});

test('a backup from before a forgotten cosignature does not lower the head or end the hold', async () => {
  const w = await recovered();
  await w.sign(tree(3));
  const restore = snapshot(w);
  await w.sign(tree(7), 3n);
  const backup = join(tempDir(), 'backup.db');
  await w.must(['state', 'backup', backup]);
  const nine = await w.sign(tree(9), 7n);
  restore();
  await expectExit(w.run(['cosign'], { input: withOurs(tree(9), nine) }), 3);
  await expectExit(w.run(['state', 'restore', backup]), 3, /state recover --accept/);
  expect(await listed(w)).toMatchObject({ [ORIGIN]: '9 held' });
  await expectExit(w.run(['cosign'], { input: tree(7).append('x', 'y').request(7n) }), 3, HALTED);
});

test('retiring a key brings the other token up to date, and stops a server that has only the old one', async () => {
  const token = tempToken();
  const uri = secondToken(token);
  const w = await witness({ args: ['--pkcs11', token.uri()] });
  const server = await w.serve();
  await expectSigned(server, tree(5));
  await w.must(['keys', 'add', '--pkcs11', uri]);
  const restore = rawCopy(w.place('state'), w.place('ledger'));
  await expectSigned(server, tree(9), 5n);
  await w.must(['keys', 'retire', w.vkeys[0]]);
  expectUnavailable(await server.add(tree(12).request(9n)));
  await server.stop();
  restore();
  await expectExit(offerFork(w), 3, /older than its anchor/);
});

test('a second forgotten cosignature is taken note of while the state is halted', async () => {
  const w = await witness();
  for (const origin of [ORIGIN, OTHER]) await w.sign(tree(5, origin));
  const restore = snapshot(w);
  const notes = [await w.sign(tree(9), 5n), await w.sign(tree(9, OTHER), 5n)];
  restore();
  const server = await w.serve();
  expectUnavailable(await server.add(withOurs(tree(9), notes[0])));
  expectUnavailable(await server.add(withOurs(tree(9, OTHER), notes[1])));
  await server.stop();
  await w.must(['state', 'recover', '--accept']);
  await expectExit(w.run(['state', 'release', '--all']), 1, /stays held/);
  expect(await listed(w)).toEqual({ [ORIGIN]: '9 held', [OTHER]: '9 held' });
  await w.must(['state', 'release', OTHER]);
  await expectExit(offerFork(w, OTHER), 1, /size is 9/);
});

test('a forgotten cosignature by a retired key halts the state', async () => {
  const w = await witness();
  await w.sign(tree(5));
  await w.must(['keys', 'add']);
  const restore = rawCopy(w.place('state'), w.place('ledger'), w.path('anchor.db'));
  const nine = await w.sign(tree(9), 5n);
  await w.must(['keys', 'retire', w.vkeys[0]]);
  restore();
  const byOldKey = nine.replace(/[^\n]*\n$/, '');
  await expectExit(w.run(['cosign'], { input: withOurs(tree(9), byOldKey) }), 3, /forgotten/);
  await expectExit(offerFork(w, OTHER), 3, HALTED);
});

test('a recovery does not explain the loss of what was signed after it', async () => {
  const w = await recovered();
  for (const origin of [ORIGIN, OTHER]) await w.sign(tree(5, origin));
  const restore = snapshot(w);
  const nine = await w.sign(tree(9), 5n);
  await w.sign(tree(9, OTHER), 5n);
  restore();
  await expectExit(w.run(['cosign'], { input: withOurs(tree(9), nine) }), 3);
  await expectExit(offerFork(w, OTHER), 3, HALTED);
});

test.each([
  ['a file anchor', {}],
  ['no anchor', { anchor: { backend: 'none' } }],
])(
  'a restore of the whole folder under a server with %s halts the state when that stops',
  async (_, config) => {
    const w = await witness({ config });
    await w.sign(tree(5));
    const restore = snapshot(w);
    const server = await w.serve();
    await expectSigned(server, tree(9), 5n);
    restore();
    await server.stop();
    await expectExit(offerFork(w), 3, HALTED);
  },
);

test.each([
  ['mirror check', async (w) => expectExit(w.run(['mirror', 'check']), 3, /forgotten/)],
  [
    'an upload',
    async (w, rival) => {
      const server = await w.serve();
      expectUnavailable(await mirrorClient(server.url).submit(rival));
      await server.stop();
    },
  ],
])(
  'a mirror that was restored without its storage halts at %s, with the stored checkpoint as its head',
  async (_, meet) => {
    const five = uploadLog(ORIGIN, 5);
    const w = await witness({ logs: [five], args: ['--mirror', 'tiles'] });
    async function submit(log) {
      const server = await w.serve();
      expect((await mirrorClient(server.url).submit(log)).status).toBe(200);
      await server.stop();
    }
    await submit(five);
    const restore = snapshot(w, ['tiles']);
    await submit(five.grown(10));
    restore();
    await meet(
      w,
      five.grown(12, (index) => `fork ${index}`),
    );
    expect(await listed(w)).toEqual({ [ORIGIN]: '10 held' });
    expect(readFileSync(w.path(`tiles/${originHash(ORIGIN)}/checkpoint`), 'utf8')).toMatch(/^.*\n10\n/);
  },
);

test('a folder that is restored to before a change of ledger is repaired by the new one', async () => {
  const ledger = join(tempDir(), 'ledger.db');
  const w = await witness({ config: { anchor: { backend: 'file', path: 'anchor.db' } } });
  await w.sign(tree(5));
  const restore = snapshot(w, ['anchor.db']);
  await w.must(['state', 'ledger', ledger]);
  await w.sign(tree(9), 5n);
  restore();
  await expectExit(w.run(['serve']), 3, /older than its anchor/);
  w.configure({ ledger });
  await expectServes(await w.serve());
});

test('a key that the restored state does not know is freed by the checkpoint that it signed', async () => {
  const w = await witness();
  await w.sign(tree(5));
  const restore = rawCopy(w.place('state'), w.place('ledger'), w.path('anchor.db'));
  await w.must(['keys', 'add']);
  w.write('newest', await w.sign(tree(9), 5n));
  restore();
  await expectExit(w.run(['init']), 0, /Nothing will be signed yet/);
  await w.must(['state', 'recover', '--accept', 'newest']);
  await expectServes(await w.serve());
});

test.each([
  ['ledger', (w) => w.place('ledger')],
  ['anchor', (w) => w.path('anchor.db')],
])('the loss of only the %s takes one command, and holds no log', async (part, placeOf) => {
  const w = await witness();
  await w.sign(tree(9));
  const place = placeOf(w);
  removeDatabase(place);
  await expectExit(offerFork(w), 3, new RegExp(`state ${part} PLACE --lost`));
  await expectExit(w.run(['state', part, place, '--lost']), 0, /Took your word/);
  expect(await listed(w)).toEqual({ [ORIGIN]: '9 active', [OTHER]: 'null active' });
  await expectServes(await w.serve());
});

test.each([
  ['holds no log', async (w) => w.must(['state', 'anchor', 'token', '--lost'])],
  [
    "lets the old key's checkpoints end a recovery's holds",
    async (w) => {
      await w.must(['state', 'recover', '--accept']);
      await w.must(['state', 'recover', 'nine']);
    },
  ],
])('replacing a dead token as the runbook says %s', async (_, goOn) => {
  const dead = tempToken();
  const w = await witness({ args: ['--pkcs11', dead.uri()] });
  w.write('nine', await cosign(w, tree(9)));
  rmSync(join(dead.dir, 'tokens'), { recursive: true });
  w.configure({ keys: [{ backend: 'pkcs11', algorithm: 'ed25519', uri: tempToken().uri() }] });
  await expectExit(w.run(['init']), 3, /state anchor PLACE --lost/);
  expect(w.settings().retiredKeys).toEqual(w.vkeys);
  await goOn(w);
  await expectServes(await w.serve());
});

test("after the runbook's move to another machine, the old one refuses, even with its old state put back", async () => {
  const made = await witness();
  await made.sign(tree(5));
  const root = tempDir();
  const dir = join(root, 'old');
  cpSync(made.dir, dir, { recursive: true });
  const run = (cwd, input) => cosigner(['cosign'], { cwd, input });
  const restoreState = rawCopy(join(dir, 'state.db'));
  await expectExit(run(dir, tree(9).request(5n)), 0);

  const steps = readPage('docs/runbook.md')
    .split(/^## /m)
    .find((text) => text.startsWith('Move to another machine'));
  await runMarkdown(withConfigEdits(steps.replace(/,\n +(?=")/g, ', ')), { dir });
  const arrived = join(tempDir(), 'new');
  cpSync(join(root, 'moving'), arrived, { recursive: true });
  rmSync(join(root, 'moving'), { recursive: true });

  await expectExit(run(dir, fork(12).request(9n)), 3, /has moved it/);
  restoreState();
  await expectExit(run(dir, fork(7).request(5n)), 3, HALTED);
  await expectExit(run(arrived, fork(7).request(5n)), 1, /size is 9/);
  await expectExit(run(arrived, tree(12).request(9n)), 0);
});
