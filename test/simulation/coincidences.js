// Interleavings that chance alone would hardly ever meet. Like the mishaps, they begin wherever the story has got to.

import { rmSync } from 'node:fs';
import { grow, monitor, replay, storedTree } from './clients.js';
import * as faults from './faults.js';
import { FIRST, LEARNT, ORIGINS, SECOND } from './logs.js';
import { anchorOnTokens, expectHalt, expectHaltAtStart, recoverOnce, sign, step } from './mishaps.js';
import * as operator from './operator.js';

const { finish } = operator;

/** Begins a request, and lets it run until it makes a call with this label. */
function stall(world, process, label, request) {
  process.stallsAt = label;
  return world.settle(request());
}

const ledgerWrite = (world) => `${world.site.ledger.name}.write`;

/** Leaves the state with an entry that the ledger never gets, and puts it back to before that. Gives that image. */
async function abandonEntry(world) {
  const { state } = world.site;
  const [process] = world.instances;
  await sign(world);
  const before = state.images.at(-1);
  await stall(world, process, ledgerWrite(world), () => grow(world, process, FIRST));
  world.crash(process);
  const abandoned = state.images.at(-1);
  faults.putBack(world, state, before);
  await world.settle(world.start(0));
  return abandoned;
}

async function putBackAbandonedEntry(world) {
  const abandoned = await abandonEntry(world);
  await sign(world);
  world.promises.mayBeStale = true;
  faults.putBack(world, world.site.state, abandoned, false);
  await world.settle(monitor(world, world.instances[0], FIRST));
}

/** Every copy goes back between a request's read and its append, and that log's head is not among the losses. */
async function restoreWhileSigning(world) {
  world.crash(world.instances[1]);
  const [[process], snapshot] = [world.instances, faults.snapshot(world)];
  await sign(world, SECOND);
  await stall(world, process, 'signer', () => grow(world, process, FIRST));
  faults.restoreAll(world, snapshot, false);
  await world.settle(process.wake());
  await faults.meetLoss(world);
}

/** A recovery holds every log between a request's read and its append. No ledger is there to be retired. */
async function recoverWhileSigning(world) {
  await finish(world, operator.changeLedger(world, 'none'));
  await world.settle(world.start(0));
  const [process] = world.instances;
  await stall(world, process, 'signer', () => grow(world, process, FIRST));
  await finish(world, operator.accept(world));
  const { signed } = world.promises;
  const count = signed.length;
  await world.settle(process.wake());
  world.expect(
    signed.length === count,
    'holds',
    'a request that began before a recovery was signed after it',
  );
  await operator.heal(world, []);
  await finish(world, operator.changeLedger(world, world.path('ledger')));
}

/** One instance's repair of a copy waits until the other instance has made the same repair, and has signed. */
async function overtakeRepair(world) {
  const disk = world.pick([world.site.state, world.site.ledger]);
  const [, slow] = world.instances;
  world.promises.mayBeStale = true;
  faults.putBack(world, disk, disk.images[0]);
  await stall(world, slow, `${disk.name}.write`, () => monitor(world, slow, FIRST));
  await sign(world);
  await world.settle(slow.wake());
}

/** A clone's entry waits for the ledger until that has pruned its own entry at the same index. */
async function overtakeClone(world) {
  await world.settle(faults.makeClone(world));
  const [, clone] = world.instances;
  await stall(world, clone, ledgerWrite(world), () => grow(world, clone, FIRST));
  for (let count = 0; count < 6; count++) {
    await sign(world);
    await faults.waitOnePeriod(world);
  }
  await world.settle(clone.wake());
}

/** A forgotten cosignature reaches only the state, and a clone then takes the ledger another way. */
async function dropForgottenEntry(world) {
  const snapshot = faults.snapshot(world);
  const signed = await sign(world);
  world.crashAll();
  faults.restoreAll(world, snapshot);
  await world.settle(faults.makeTwin(world, false));
  await world.settle(world.start(0));
  const [process, clone] = world.instances;
  await stall(world, process, ledgerWrite(world), () => replay(world, process, signed));
  world.crash(process);
  await world.settle(grow(world, clone, SECOND));
  await world.settle(world.start(0));
  faults.expectRemembered(world, signed);
}

async function restoreLaterBackup(world) {
  const snapshot = faults.snapshot(world);
  const signed = await sign(world);
  await finish(world, operator.backUp(world));
  const { backup } = world;
  world.crashAll();
  faults.restoreAll(world, snapshot);
  await operator.run(world, 'state restore', [backup]);
  faults.expectRemembered(world, signed);
  expectHalt(world, 'by a later backup');
}

/** The ledger is behind the anchor, so it may not overwrite the state, and each copy has a tree that the other lacks. */
async function recoverPartedCopies(world) {
  await anchorOnTokens(world);
  const abandoned = await abandonEntry(world);
  const signed = await sign(world, SECOND);
  const { state, ledger } = world.site;
  const images = [
    [state, abandoned],
    [ledger, ledger.images.at(-1)],
  ];
  await sign(world, SECOND);
  await faults.stopAll(world);
  faults.restoreAll(world, { images });
  await faults.meetLoss(world);
  world.expect(
    state.header.hash !== ledger.header.hash,
    'halt',
    'a ledger that fails the anchor has overwritten the state',
  );
  await finish(world, operator.accept(world));
  const isKept = storedTree(world, world.site, SECOND) === signed.tree;
  world.expect(isKept, 'lost tree', `a recovery has lost the ledger's ${signed.tree.name}`);
}

async function recoverBesideClone(world) {
  await world.settle(faults.makeClone(world));
  await sign(world);
  await finish(world, operator.accept(world, [], world.path('ledger')));
  for (const origin of ORIGINS) grow(world, world.instances[1], origin);
}

/** An instance that knows only a token which has been given up is asked to sign, and every copy then goes back. */
async function signAfterHandOver(world) {
  await anchorOnTokens(world);
  await finish(world, operator.addKey(world, world.named('token')));
  while (operator.ed25519Keys(world).length > 1) await finish(world, operator.retireKey(world));
  const { images } = faults.snapshot(world);
  await world.settle(grow(world, world.instances[0], FIRST));
  await faults.stopAll(world);
  faults.restoreAll(world, { images });
  await faults.meetLoss(world);
}

/** Only the write at the end of a period, or at a stop that cannot reach the state, has anchored the last signature. */
async function restoreAfterLateAnchor(world) {
  await anchorOnTokens(world);
  world.crash(world.instances[1]);
  await sign(world);
  const { images } = faults.snapshot(world);
  await sign(world);
  await (world.random(2) ? faults.waitOnePeriod(world) : faults.stopAll(world, true));
  world.crashAll();
  faults.restoreAll(world, { images });
  await expectHaltAtStart(world, 'by an anchor that was written late');
}

async function restoreFromBeforeRecovery(world) {
  await anchorOnTokens(world);
  const { images } = faults.snapshot(world);
  await recoverOnce(world);
  await sign(world);
  await faults.stopAll(world);
  faults.restoreAll(world, { images });

  await expectHaltAtStart(world, "by its successor's record");
}

/** With no anchor to wait for, only the confirmation keeps entries of one transaction from pruning each other. */
async function burstWithoutAnchor(world) {
  await finish(world, operator.changeAnchor(world, 'none'));
  await world.settle(world.start(0));
  for (let count = 0; count < 4; count++)
    await world.settle(ORIGINS.map((origin) => grow(world, world.instances[0], origin)));
}

async function recoverForgottenTree(world) {
  const snapshot = faults.snapshot(world);
  const signed = await sign(world);
  world.crashAll();
  faults.restoreAll(world, snapshot);
  await operator.run(world, 'state recover', [operator.fileOf(world, signed)]);
  faults.expectRemembered(world, signed);
}

/** The only process that knows of the loss can halt the state alone, and the ledger returns after that process has gone. */
async function restoreWhileLedgerIsAway(world) {
  world.crash(world.instances[1]);
  const [[process], { state, ledger }, { anchors }] = [world.instances, world.site, faults.snapshot(world)];
  const images = [[state, state.images.at(-1)]];
  await sign(world);
  images.push([ledger, ledger.images.at(-1)]);
  await sign(world);
  faults.restoreAll(world, { images, anchors });
  process.unreachable = `${ledger.name}.`;
  await world.settle(grow(world, process, FIRST));
  await expectHaltAtStart(world, 'after the ledger has returned');
}

/** A backup has parted from the ledger. Its tree was confirmed, so an older checkpoint must not lower it. */
async function recoverFromPartedBackup(world) {
  await anchorOnTokens(world);
  const { images } = faults.snapshot(world);
  const older = await sign(world);
  await sign(world);
  await finish(world, operator.backUp(world));
  await faults.stopAll(world);
  faults.restoreAll(world, { images });
  await operator.run(world, 'logs disable', [LEARNT]);
  world.editConfig({ state: world.copyOf('state', world.diskAt(world.backup).tables) });
  await finish(world, operator.accept(world));
  await operator.run(world, 'state recover', [operator.fileOf(world, older)]);
}

/** All that is left is a state whose last tree never left. The newest checkpoint, on another branch, must end the hold. */
async function recoverFromAbandonedEntry(world) {
  await anchorOnTokens(world);
  const abandoned = await abandonEntry(world);
  await sign(world);
  await faults.stopAll(world);
  faults.restoreAll(world, { images: [[world.site.state, abandoned]] });
  rmSync(world.site.config.ledger);
  await operator.heal(world, [FIRST]);
  world.expect(world.promises.stopped.size === 0, 'liveness', 'the newest checkpoint cannot end the hold');
}

export const COINCIDENCES = [
  putBackAbandonedEntry,
  restoreWhileSigning,
  recoverWhileSigning,
  overtakeRepair,
  overtakeClone,
  dropForgottenEntry,
  restoreLaterBackup,
  recoverPartedCopies,
  recoverBesideClone,
  signAfterHandOver,
  restoreAfterLateAnchor,
  restoreFromBeforeRecovery,
  burstWithoutAnchor,
  recoverForgottenTree,
  restoreWhileLedgerIsAway,
  recoverFromPartedBackup,
  recoverFromAbandonedEntry,
].map(step);
