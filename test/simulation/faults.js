// What befalls the machines: restarts, the passing of time, rollbacks, damage, clones, twins and wrong configs.

import { rmSync } from 'node:fs';
import * as assumptions from './assumptions.js';
import { grow, headOf, remembers, replay, storedTree } from './clients.js';
import { FIRST, ORIGINS, SECOND } from './logs.js';
import * as operator from './operator.js';
import { copyTables } from './product.js';

export function restart(world) {
  world.start(world.random(2));
}

export function supervise(world) {
  for (const slot of [0, 1]) if (!world.instances[slot]?.isAlive) world.start(slot);
}

export function tick(world) {
  world.scheduler.advance(world.pick([300, 1000, 1000, 4000]));
  const process = world.pick(world.serving);
  if (process && world.random(4) === 0) process.lag = world.random(20_000);
}

export function waitOnePeriod(world) {
  return world.calmly(async () => {
    world.say('one period passes');
    world.scheduler.advance(10_000);
    await world.settle();
    for (const process of world.serving) assumptions.expectAnchored(world, process);
  });
}

/** Stops every instance cleanly. In an outage, their state cannot be reached. */
export function stopAll(world, isOutage = false) {
  return world.calmly(() => {
    for (const process of world.serving) {
      process.unreachable = isOutage ? `${process.site.state?.name}.` : undefined;
      const close = async () => {
        await process.engine.close();
        assumptions.expectAnchored(world, process);
      };
      world.begin(process, isOutage ? 'stop in an outage' : 'stop', close, { isLast: true });
    }
  });
}

function earlierImage(world, { images }) {
  return images[Math.max(0, images.length - 2 - world.random(world.pick([1, 3, 10, images.length])))];
}

export function putBack(world, disk, image, reconnects = true) {
  const [from, to] = [disk.tables, image].map(({ top }) => top.header?.index ?? 'an earlier format');
  world.say(`${disk.name} goes from ${from} to ${to}, ${reconnects ? 'with' : 'without'} a new connection`);
  disk.tables = copyTables(image);
  if (reconnects) disk.generation++;
}

function strike(world, role) {
  if (!assumptions.mayGoBack(world, role)) return undefined;
  if (role === 'state') {
    for (const process of [...world.instances, world.procedure?.task.process])
      if (world.scheduler.isBusy(process) || process?.isStalled) world.metRollback.add(process);
    world.promises.mayBeStale = true;
  }
  return world.site[role];
}

/** A state may also be put back to entries that it has dropped since. */
export function rollBackOne(world, role = world.pick(['state', 'ledger'])) {
  const disk = strike(world, role);
  if (!disk) return;
  world.count(`rollbacks of the ${role}`);
  putBack(world, disk, earlierImage(world, disk), world.random(2) === 0);
}

/** A procedure begins, and a copy goes back while it is under way. That may take a recovery, but signs no fork. */
export function rollBackWithinProcedure(world) {
  const { procedure } = world;
  if (!procedure?.replacesCopies) return;
  const role = world.pick(['state', 'ledger']);
  const site = procedure.site;
  if (!site[role] || !assumptions.mayGoBackWithin(world, site, role)) return;
  Object.assign(world, { mustHeal: false, needsRecovery: true });
  procedure.mayFail = world.promises.mayBeStale = true;
  // The recovery keeps every tree, but the entries may be left in a ledger that it sets aside.
  for (const signed of world.promises.signed) signed.index = undefined;
  world.count('rollbacks within a procedure');
  putBack(world, site[role], earlierImage(world, site[role]), world.random(2) === 0);
}

/** One copy loses a head, has an old or a damaged one, or loses an entry. The next start must mend it. */
export function damageRow(world) {
  return world.calmly(async () => {
    const role = world.pick(['state', 'ledger']);
    const { site } = world;
    if (!world.mustHeal || world.procedure || site.state?.header?.hash !== site.ledger?.header?.hash) return;
    const disk = strike(world, role);
    const [key, head] = world.pick([...(disk?.tables.heads ?? [])]) ?? [];
    if (!head?.note) return;
    const { heads, entries } = disk.tables;
    const [kind, damage] = world.pick([
      ['has lost a head', () => heads.delete(key)],
      ['has an old head', () => heads.set(key, earlierImage(world, disk).heads.get(key) ?? head)],
      ['has a damaged head', () => heads.set(key, { ...head, root: head.root.map((byte) => byte ^ 1) })],
      ['has lost an entry', () => entries.delete(disk.header.index - world.random(2))],
    ]);
    damage();
    world.say(`${disk.name} ${kind}`);
    world.count('damaged rows');
    if (role === 'state') for (const process of world.serving) grow(world, process, head.origin);
    await world.settle();
    await world.settle(world.start(0));
    const [mine, theirs] = [site.state, site.ledger].map((copy) => headOf(copy, head.origin));
    const isMended =
      mine && theirs && world.logs.find(mine) && world.logs.find(mine) === world.logs.find(theirs);
    world.expect(isMended, 'liveness', `the ${role} ${kind}, and a start did not mend it`);
  });
}

/** The state's file is lost or put back, and the operator runs `state restore`. */
export function loseState(world) {
  const disk = strike(world, 'state');
  if (!disk) return;
  if (world.random(2)) rmSync(world.site.config.state);
  else putBack(world, disk, earlierImage(world, disk));
  operator.restore(world);
}

const copyAnchors = (anchors) => new Map([...anchors].map(([place, records]) => [place, new Set(records)]));

/** What a copy of the folder and of every anchor would hold now. */
export function snapshot({ site, anchors }) {
  const images = [site.state, site.ledger].filter(Boolean).map((disk) => [disk, disk.images.at(-1)]);
  return { images, anchors: copyAnchors(anchors) };
}

/** Puts back every copy, and the anchors too if they are given. Gives the signatures that the cosigner may have forgotten. */
export function restoreAll(world, { images, anchors }, reconnects = true) {
  const { promises } = world;
  const remembered = promises.signed.filter(({ tree }) => remembers(world, world.site, tree));
  for (const [disk, image] of images) {
    putBack(world, disk, image, reconnects);
    disk.images = [...disk.images.slice(0, Math.max(0, disk.images.indexOf(image))), image];
  }
  if (anchors) {
    world.say('the anchor goes back too');
    world.anchors = copyAnchors(anchors);
    assumptions.expectUnanchored(world);
  }
  world.count('rollbacks of every copy');
  Object.assign(world, { mustHeal: false, needsRecovery: true, formerSites: [] });
  Object.assign(promises, { stopped: new Set(), mayBeStale: true });
  for (const signed of promises.signed) {
    signed.index = undefined;
    if (!assumptions.isStrict(world)) promises.resetTimes.add(signed.time);
  }
  const unnoticed = assumptions.unnoticed(world, remembered, reconnects);
  promises.signed = promises.signed.filter((signed) => !unnoticed.includes(signed));
  if (unnoticed.length > 0) world.backup = undefined;
  world.count('rollbacks of every copy that the anchor may miss', Number(unnoticed.length > 0));
  return unnoticed;
}

/** Every copy goes back: under running instances, after a crash, or after a clean stop. */
export async function rollBackAll(world) {
  if (world.procedure || world.twin) return;
  const how = world.pick([
    'running',
    'running',
    'crash',
    'crash after a period',
    'stop',
    'stop in an outage',
  ]);
  // A process anchors its first entry at once, so it takes a second to leave the anchor behind.
  const process = how !== 'running' && world.pick(world.serving);
  for (let count = 0; process && count < 2; count++) await world.calmly(() => grow(world, process, FIRST));
  if (how === 'crash after a period') await waitOnePeriod(world);
  if (how.startsWith('stop')) await stopAll(world, how !== 'stop');
  if (how !== 'running') world.crashAll();
  const isStrict = assumptions.isStrict(world);
  if (!isStrict) await world.settle();
  const images = snapshot(world).images.map(([disk]) => [disk, earlierImage(world, disk)]);
  const unnoticed = restoreAll(world, { images }, world.random(2) === 0);
  if (unnoticed.length > 0) await remind(world, [world.pick(unnoticed)]);
  else if (how !== 'running' || !isStrict) await meetLoss(world);
}

/** Within a period, only a process's own memory notices the loss. So each one is asked before it can be killed. */
export function meetLoss(world) {
  return world.calmly(async () => {
    if (world.serving.length === 0) await world.settle(world.start(0));
    for (const process of world.serving) for (const origin of ORIGINS) grow(world, process, origin);
  });
}

/** Shows the cosigner cosignatures that it has forgotten. From then on it answers for those again. */
export function remind(world, forgotten) {
  return world.calmly(async () => {
    world.crashAll();
    await world.settle(world.start(0));
    const [process] = world.serving;
    for (const signed of process ? forgotten : []) {
      const { tree } = signed;
      if (
        ![FIRST, SECOND].includes(tree.origin) ||
        storedTree(world, world.site, tree.origin).size >= tree.size
      )
        continue;
      // With the wrong old size the request cannot succeed, so only the alarm can keep the fork from being signed.
      await world.settle(replay(world, process, signed, tree.size));
      expectRemembered(world, signed);
      await world.settle(grow(world, process, tree.origin));
    }
  });
}

export function expectRemembered(world, signed) {
  const { site } = world;
  const { origin, name } = signed.tree;
  for (const disk of [site.state, site.state.header.identity.ledger !== 'none' && site.ledger].filter(
    Boolean,
  )) {
    const isHead = storedTree(world, { state: disk }, origin) === signed.tree && headOf(disk, origin).hold;
    world.expect(isHead, 'forgotten', `${name} is not the held head of ${disk.name}`);
  }
  world.promises.signed.push({ ...signed, process: undefined, isAnchored: false });
  world.count('forgotten cosignatures that were shown');
}

/** The second instance runs on a copy of the state, and with `copiesLedger` on a copy of the ledger too. */
export function makeTwin(
  world,
  copiesLedger,
  { config, tables } = { ...world.site, tables: world.site.state?.tables },
) {
  if (!tables) return undefined;
  const state = world.copyOf('twinstate', tables);
  const ledger =
    copiesLedger && world.site.ledger ? world.copyOf('twinledger', world.site.ledger.tables) : config.ledger;
  world.twin = world.newSite({ ...config, state, ledger });
  world.promises.mayBeStale = true;
  if (copiesLedger) Object.assign(world, { mustHeal: false, needsRecovery: true, hasTwins: true });
  world.count(copiesLedger ? 'twins of every copy' : 'clones on one ledger');
  return world.start(1);
}

/** A clone needs a ledger that both states name. */
export function makeClone(world) {
  const { state, ledger } = world.site;
  const named = state?.header?.identity.ledger;
  if (!world.procedure && named?.place && !named.unfilled && assumptions.hasAll(world, ledger))
    return makeTwin(world, false);
}

/** An instance starts with a config and a copy of the state from before a procedure. Its ledger may be retired. */
export function startFormerSite(world) {
  const former = world.pick(world.formerSites);
  if (!former || world.procedure || (world.site.ledger && !assumptions.hasAll(world, world.site.ledger)))
    return;
  world.count('starts from before a procedure');
  makeTwin(world, false, former);
}

/** An instance starts with the ledger of another state. It must refuse, and write to neither. */
export function startOnForeignLedger(world) {
  return world.calmly(async () => {
    const { config, state } = world.site;
    if (!state?.header?.identity.ledger?.place || world.procedure) return;
    const { decided } = world.promises;
    const other = {
      state: world.path('otherstate'),
      ledger: world.path('otherledger'),
      keys: [world.newKey()],
    };
    const foreign = world.newSite({ ...config, ...other, retiredKeys: [], anchor: { backend: 'none' } });
    await operator.mustRun(world, 'init', [], {}, foreign);
    world.promises.decided = decided;
    const written = () => state.images.length + foreign.ledger.images.length;
    const before = written();
    const task = await world.settle(world.start(1, world.newSite({ ...config, ledger: other.ledger })));
    world.count('starts on a foreign ledger');
    world.expect(!task.isDone && written() === before, 'identity', "another state's ledger was used");
  });
}
