// Orders of events that chance alone would take thousands of seeds to find. The scheduler still orders the rest.

import * as assumptions from './assumptions.js';
import { grow, monitor } from './clients.js';
import { ORIGINS } from './logs.js';
import { makeTwin } from './mishaps.js';

/** A request gets its tree into the state, and fails to reach the ledger. */
async function strand(world, process, origin) {
  process.unreachable = `${process.site.ledger.name}.commit`;
  grow(world, process, origin, 1 + world.random(6));
  await world.settle();
  process.unreachable = undefined;
}

/**
 * An image of the state has a tree whose signature never left. The state goes back to before it, signs another
 * branch, and then gets the image back.
 */
export function putBackAbandonedImage(world) {
  return world.calmly(async () => {
    const { state, ledger } = world.site;
    const [process] = world.serving.filter(({ site }) => site === world.site);
    if (!process || !assumptions.mayGoBack(world, 'state')) return;
    const origin = world.pick(ORIGINS);
    await world.calmly(() => monitor(world, process, origin));
    const before = [...state.changes];
    await strand(world, process, origin);
    const image = [...state.changes];
    state.owed = await assumptions.contentsOf(ledger);
    state.putBack(before);
    world.say(`${state.name} loses that commit`);
    for (let count = 1 + world.random(2); count > 0; count--)
      await world.calmly(() => grow(world, process, origin));
    world.mayConflict.add(origin);
    state.owed = await assumptions.contentsOf(ledger);
    state.putBack(image);
    world.say(`${state.name} gets the image with that commit back`);
    world.count('abandoned images put back');
    const [mine, theirs] = [state, ledger].map(({ heads }) => heads.get(origin));
    const isStranded = image.length > before.length && mine && theirs && mine.note !== theirs.note;
    const conflicts = isStranded && (mine.revision === theirs.revision || mine.size > theirs.size);
    const task = await world.calmly(() => monitor(world, process, origin));
    if (conflicts && task.isDone) world.fail('conflict', `${origin} was not held`);
  });
}

/** One instance is about to copy a head to the ledger, while the other signs two later trees. */
export function overtakeRepair(world) {
  return world.calmly(async () => {
    const [[first, second], origin] = [world.serving, world.pick(ORIGINS)];
    if (!second) return;
    await strand(world, first, origin);
    second.stallsAt = `${second.site.ledger.name}.repair`;
    monitor(world, second, origin);
    for (let count = 0; count < 3; count++) {
      await world.run(Infinity);
      grow(world, first, origin);
    }
    await world.run(Infinity);
    second.wake();
  });
}

/** A monitor asks for a tree that has reached only the state. */
export function askForStranded(world) {
  return world.calmly(async () => {
    const [process, origin] = [world.pick(world.serving), world.pick(ORIGINS)];
    if (!process) return;
    await strand(world, process, origin);
    monitor(world, process, origin);
  });
}

/** A halt reaches only the state, which loses it, reuses its revision, and then gets it back from an image. */
export function tieIdentities(world) {
  return world.calmly(async () => {
    const { state, ledger } = world.site;
    const [process] = world.serving;
    if (!process || !assumptions.mayGoBack(world, 'state')) return;
    const amend = (fields) =>
      world.calmly(() =>
        world.begin(process, 'amend', () => process.state.amend((identity) => ({ ...identity, ...fields }))),
      );
    if (!(await amend({})).isDone || state.identity.halt) return;
    const before = [...state.changes];
    process.unreachable = `${ledger.name}.commit`;
    await amend({ halt: 'the simulation has halted it' });
    process.unreachable = undefined;
    const image = [...state.changes];
    state.putBack(before);
    world.mustHeal = false;
    world.begin(process, 'probe', () => process.state.probe());
    await world.settle();
    state.owed = await assumptions.contentsOf(ledger);
    state.putBack(image);
    world.say(`${state.name} gets an image with a halt back`);
    if (state.identity.revision !== ledger.identity.revision) return;
    world.count('ties between identities');
    world.promises.stopAll();
    grow(world, process, world.pick(ORIGINS));
  });
}

/** Twins that are still alike are each offered another branch at the same moment. */
export async function raceTwins(world) {
  if (world.twin) return;
  await world.calmly(() => makeTwin(world, true));
  const origin = world.pick(ORIGINS);
  for (const process of world.serving) grow(world, process, origin);
  await world.settle();
}
