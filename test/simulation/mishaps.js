// Mishaps of several steps, each of which an earlier design got wrong. They begin in whatever state the story has reached.

import { rmSync } from 'node:fs';
import { expectUnanchored, mayRelease } from './assumptions.js';
import { grow, repeat, replay } from './clients.js';
import { keyNamed } from './devices.js';
import * as faults from './faults.js';
import { FIRST, LOG_ENTRIES, NAME, ORIGINS, SECOND } from './logs.js';
import * as operator from './operator.js';
import { createCosigner, encodeAddCheckpoint, sqliteStore } from './product.js';

const { finish, heal, mustRun, run } = operator;

/** Has the first instance sign, and gives the signature. */
export async function sign(world, origin = FIRST) {
  const signs = async () => (await world.settle(grow(world, world.instances[0], origin))).isDone;
  world.expect((await signs()) || (await signs()), 'liveness', `${origin} is refused`);
  await world.settle();
  return world.promises.newest(origin);
}

export function expectHalt(world, when) {
  world.expect(world.site.state.header.identity.halt, 'halt', `the state is not halted ${when}`);
}

/** A start must halt the state, and a fork is tried in case it does not. */
export async function expectHaltAtStart(world, when) {
  world.crashAll();
  await faults.meetLoss(world);
  await world.settle();
  expectHalt(world, when);
}

export async function recoverOnce(world) {
  await finish(world, operator.accept(world));
  await heal(world, []);
}

export async function anchorOnTokens(world) {
  if (world.site.config.anchor.backend !== 'pkcs11')
    await finish(world, operator.changeAnchor(world, 'token'));
  await heal(world, []);
}

/** Stops the instances, puts back the folder and every anchor, and shows the cosigner what it has forgotten. */
async function restoreEverything(world, snapshot, forgotten) {
  world.crashAll();
  faults.restoreAll(world, snapshot);
  await faults.remind(world, forgotten);
  expectHalt(world, 'by a forgotten cosignature');
  world.promises.stopAll();
  await faults.meetLoss(world);
}

async function clonesRace(world) {
  await world.settle(faults.makeClone(world));
  const tasks = await world.settle(world.serving.map((process) => grow(world, process, FIRST)));
  const outcomes = tasks.map(({ error }) => error?.code ?? 'signed').sort();
  world.expect(`${outcomes}` === 'conflict,signed', 'liveness', `two clones that raced gave ${outcomes}`);
}

async function replayToClone(world) {
  await world.settle(faults.makeClone(world));
  for (let count = 0; count < 3; count++) {
    world.scheduler.advance(1000);
    repeat(world, world.instances[1], FIRST);
    await world.settle(grow(world, world.instances[0], FIRST));
  }
  await world.settle(replay(world, world.instances[1], await sign(world)));
}

async function restoreOlderBackup(world) {
  await recoverOnce(world);
  const snapshot = faults.snapshot(world);
  await sign(world);
  await finish(world, operator.backUp(world));
  const { backup } = world;
  const newest = await sign(world);
  await restoreEverything(world, snapshot, [newest]);
  await run(world, 'state restore', [backup]);
  faults.expectRemembered(world, newest);
}

async function retireTokenOfRunningInstance(world) {
  await anchorOnTokens(world);
  await finish(world, operator.addKey(world, world.named('token')));
  const { images } = faults.snapshot(world);
  await sign(world);
  await sign(world);
  while (operator.ed25519Keys(world).length > 1) await finish(world, operator.retireKey(world));
  await faults.stopAll(world);
  faults.restoreAll(world, { images });
  await expectHaltAtStart(world, 'by the new token');
}

async function forgetTwoLogs(world) {
  const snapshot = faults.snapshot(world);
  await restoreEverything(world, snapshot, [await sign(world, FIRST), await sign(world, SECOND)]);
  await finish(world, operator.accept(world));
  if (!ORIGINS.every((origin) => mayRelease(world, origin)))
    world.fail('forgotten', 'a recovery has lost a head');
  const own = ORIGINS.filter((origin) => operator.hasOwnHold(world, origin));
  world.expect(own.length >= 2, 'holds', 'a recovery has ended the hold for a forgotten cosignature');
  world.promises.stopped = new Set(own);
  await mustRun(world, 'state release', [], { all: true });
  await faults.meetLoss(world);
}

async function forgetRetiredKey(world) {
  if (operator.ed25519Keys(world).length === 1) await finish(world, operator.addKey(world));
  const snapshot = faults.snapshot(world);
  const { note, ...signed } = await sign(world);
  await finish(world, operator.retireKey(world));
  // Only the log's line and the retired key's are kept.
  await restoreEverything(world, snapshot, [
    {
      ...signed,
      note: `${note
        .split('\n')
        .filter((line) => line.length < 1000)
        .slice(0, 6)
        .join('\n')}\n`,
    },
  ]);
}

async function forgetAfterRecovery(world) {
  await recoverOnce(world);
  const snapshot = faults.snapshot(world);
  await sign(world, SECOND);
  await restoreEverything(world, snapshot, [await sign(world)]);
}

async function restoreUnderIdleInstance(world) {
  world.crash(world.instances[1]);
  const snapshot = faults.snapshot(world);
  await sign(world);
  faults.restoreAll(world, snapshot, world.random(2) === 0);
  await faults.stopAll(world);
  await expectHaltAtStart(world, 'at a stop');
}

async function restoreFromBeforeNewLedger(world) {
  await anchorOnTokens(world);
  const [{ images }, { config }] = [faults.snapshot(world), world.site];
  await finish(world, operator.changeLedger(world, world.path('ledger')));
  const { ledger } = world.site.config;
  await heal(world, [FIRST]);
  await faults.stopAll(world);
  for (const [disk, image] of images) faults.putBack(world, disk, image);
  world.formerSites = [];
  world.editConfig(config);
  await expectHaltAtStart(world, 'on its former ledger');
  world.editConfig({ ledger });
}

async function restoreFromBeforeNewKey(world) {
  const { images } = faults.snapshot(world);
  await finish(world, operator.addKey(world));
  await heal(world, [FIRST]);
  const file = operator.fileOf(world, world.promises.newest(FIRST));
  await faults.stopAll(world);
  faults.restoreAll(world, { images });
  await run(world, 'init');
  await finish(world, operator.accept(world, [file]));
  world.promises.stopped.delete(FIRST);
}

async function loseLedgerOrAnchor(world) {
  await anchorOnTokens(world);
  const { ledger } = world.site.config;
  const isLedger = world.random(2) === 0;
  if (isLedger) rmSync(ledger);
  else world.anchors.clear();
  world.say(`the ${isLedger ? 'ledger' : 'anchor'} is lost`);
  if (isLedger) {
    const task = await world.settle(grow(world, world.instances[0], FIRST));
    world.expect(task.error, 'durability', 'it signed without its ledger');
  } else expectUnanchored(world);
  world.expect((await world.settle(world.start(1))).error, 'halt', 'it started after the loss');
  if (isLedger) operator.changeLedger(world, world.pick([ledger, world.path('ledger')]), true);
  else operator.changeAnchor(world, world.pick(['token', world.path('anchor')]), true);
}

/** A cosigner of a program's own, beside the story's. */
async function loseLedgerOfProgram(world) {
  const [state, ledger, anchor] = ['programstate', 'programledger', 'programanchor'].map((word) =>
    world.path(word),
  );
  const { decided } = world.promises;
  const tree = world.logs.grow(world.logs.empty(FIRST), 1);
  const body = encodeAddCheckpoint({ oldSize: 0n, proof: [] }, tree.checkpoint);
  const cosign = (options) => {
    const process = world.process('program');
    const action = async () => {
      const [store, second] = [state, ledger].map((path) => sqliteStore(path, { create: true }));
      const { publicKey, sign } = keyNamed('a program');
      const keys = [
        { algorithm: 'ed25519', publicKey, sign: async (message) => sign(message), close: async () => {} },
      ];
      const cosigner = await createCosigner({
        name: NAME,
        keys,
        store,
        ledger: second,
        anchor,
        logs: LOG_ENTRIES,
        ...options,
      });
      await cosigner.cosign(body).finally(() => cosigner.close());
    };
    return world.settle(world.begin(process, 'createCosigner', action, { isLast: true }));
  };
  world.expect((await cosign()).isDone, 'liveness', "a program's cosigner is refused");
  rmSync(ledger);
  world.expect((await cosign()).error?.code === 'held', 'durability', 'a program went on without its ledger');
  world.promises.decided = decided;
}

async function replaceDeadToken(world) {
  await anchorOnTokens(world);
  await sign(world);
  await faults.stopAll(world);
  for (const { uri } of world.site.config.keys) world.deadTokens.add(/token=(\w+)/.exec(uri)[1]);
  expectUnanchored(world);
  world.formerSites = [];
  world.editConfig({ keys: [world.newKey()] });
  await run(world, 'init');
  // A recovery needs the dead key's checkpoints to end its holds.
  if (world.random(2)) operator.accept(world);
  else operator.changeAnchor(world, 'token', true);
}

async function startOldMachine(world) {
  const old = world.newSite(world.site.config);
  await finish(world, operator.move(world));
  await heal(world, [FIRST]);
  world.expect((await world.settle(world.start(1, old))).error, 'halt', 'the old machine has started');
}

/** Each step begins with service restored, and runs without faults. The command that it ends with may meet some. */
export function step(mishap) {
  const action = async (world) => {
    await heal(world, [FIRST]);
    if (world.promises.stopped.size > 0) return;
    world.say(`the step ${mishap.name} begins`);
    world.count(`steps: ${mishap.name}`);
    world.isCalm = true;
    await mishap(world);
    world.isCalm = false;
  };
  return Object.assign(action, { label: mishap.name });
}

export const MISHAPS = [
  clonesRace,
  replayToClone,
  restoreOlderBackup,
  retireTokenOfRunningInstance,
  forgetTwoLogs,
  forgetRetiredKey,
  forgetAfterRecovery,
  restoreUnderIdleInstance,
  restoreFromBeforeNewLedger,
  restoreFromBeforeNewKey,
  loseLedgerOrAnchor,
  loseLedgerOfProgram,
  replaceDeadToken,
  startOldMachine,
].map(step);
