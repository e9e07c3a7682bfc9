// What befalls the machines: restarts, the passing of time, rollbacks, twins and wrong configs.

import * as assumptions from './assumptions.js';
import { grow, monitor, remembers, replay, storedTree } from './clients.js';
import { ORIGINS } from './logs.js';
import { init } from './operator.js';

export function restart(world) {
  world.start(world.random(2));
}

export function tick(world) {
  world.scheduler.advance(world.pick([300, 1000, 1000, 4000]));
  const process = world.pick(world.serving);
  if (process && world.random(4) === 0) process.lag = world.random(20_000);
}

export function waitOnePeriod(world) {
  return world.calmly(async () => {
    world.say('one period passes');
    world.scheduler.advance((world.settings.everySeconds ?? 1) * 1000);
    await world.settle();
    for (const process of world.serving) assumptions.expectAnchored(world, process);
  });
}

/** Stops an instance cleanly, at times while its state cannot be reached. */
export function stop(world, process = world.pick(world.serving)) {
  return world.calmly(() => {
    if (!process?.isAlive) return;
    process.unreachable = world.random(3) === 0 ? `${process.site.state.name}.` : undefined;
    const close = async () => {
      await process.engine.close();
      assumptions.expectAnchored(world, process);
    };
    world.begin(process, process.unreachable ? 'stop in an outage' : 'stop', close, { isLast: true });
  });
}

function goBack(world, disk, reconnects) {
  const { length } = disk.changes;
  const kept = Math.max(1, length - 1 - world.random(world.pick([1, 3, 10, length])));
  disk.putBack(disk.changes.slice(0, kept));
  if (reconnects) disk.generation++;
  world.say(
    `${disk.name} goes back from ${length} changes to ${kept}, ${reconnects ? 'with' : 'without'} a new connection`,
  );
  return kept < length;
}

/** Gives whether the copy has lost anything. */
export async function rollBackOne(
  world,
  role = world.pick(['state', 'ledger']),
  reconnects = world.random(2) === 0,
) {
  if (!world.site[role] || !assumptions.mayGoBack(world, role)) return false;
  const [disk, other] = [world.site[role], world.site[role === 'state' ? 'ledger' : 'state']];
  if (!(await assumptions.canCarryService(world, role === 'state' ? 'ledger' : 'state')))
    world.mustHeal = false;
  for (const task of world.tasks) {
    (task.rollbacks ??= new Set()).add(role);
    if (role === 'state')
      for (const origin of task.isLast ? ORIGINS : [task.writes]) world.mayConflict.add(origin);
  }
  disk.owed = await assumptions.contentsOf(other);
  world.count(`rollbacks of the ${role}`);
  return goBack(world, disk, reconnects);
}

/** One copy's row of a head is damaged, and the next read must replace it. */
export function damageHead(world) {
  return world.calmly(async () => {
    const [role, origin] = [world.pick(['state', 'ledger']), world.pick(ORIGINS)];
    const [process] = world.serving.filter(({ site }) => site === world.site);
    if (!process || !world.mustHeal || !world.site.ledger || world.procedure) return;
    const { isDone } = await world.calmly(() => monitor(world, process, origin));
    if (!isDone || !world.site[role].heads.get(origin)?.note) return;
    world.site[role].damaged.add(origin);
    world.say(`${world.site[role].name} has a damaged head for ${origin}`);
    world.count('damaged heads');
    const task = await world.calmly(() => monitor(world, process, origin));
    if (!task.isDone) world.fail('liveness', `the damaged head of ${origin} was not replaced`);
  });
}

/** After a start, a new connection or a loss that a process can see, one request must bring every head into step. */
export function rollBackAndRepair(world) {
  return world.calmly(async () => {
    const cue = world.pick(['start', 'new connection', 'loss']);
    if (!world.mustHeal || world.procedure) return;
    world.start(0);
    await world.settle();
    // The first instance does not see this commit, so only its new connection can tell it of the loss.
    const second = world.serving.find((process) => process !== world.instances[0]);
    if (cue === 'new connection' && second) grow(world, second, ORIGINS[1]);
    await world.settle();
    const { state, ledger } = world.site;
    const role = world.pick(['state', 'ledger']);
    const before = world.site[role]?.changes.at(-1).header.progress[role];
    if (!(await rollBackOne(world, role, cue === 'new connection'))) return;
    if (before === world.site[role].changes.at(-1).header.progress[role]) return;
    if (cue !== 'start' && !world.serving.includes(world.instances[0])) return;
    const task = cue === 'start' ? world.start(0) : monitor(world, world.instances[0], ORIGINS[2]);
    await world.settle();
    const differing = ORIGINS.find(
      (origin) => state.heads.get(origin)?.revision !== ledger.heads.get(origin)?.revision,
    );
    const runs = await world.site[role].store.runs();
    const lacksCounts = Object.entries(world.site[role].owed.runs).some(
      ([run, count]) => run !== 'state' && run !== 'ledger' && !(runs[run] >= count),
    );
    if (task.isDone && lacksCounts) world.fail('repair', `after a ${cue}, the ${role} still lacks counts`);
    if (task.isDone && differing)
      world.fail('repair', `after a ${cue}, the copies still differ in ${differing}`);
  });
}

/** Every copy goes back: under running instances, after a crash, or after a clean stop. */
export async function rollBackAll(world) {
  if (world.procedure) return;
  const how = world.pick(['running', 'crash', 'crash after a period', 'stop', 'stop', 'in turn']);
  if (how !== 'running') {
    // A run's first commit is anchored at once, so it takes a second to leave the anchor behind.
    const process = world.pick(world.serving);
    for (let count = 0; process && count < 2; count++)
      await world.calmly(() => grow(world, process, ORIGINS[0]));
  }
  if (how === 'crash after a period') await waitOnePeriod(world);
  if (how === 'stop') for (const process of world.serving) await stop(world, process);
  if (how !== 'running') for (const process of world.instances) world.crash(process);
  if (world.settings.everySeconds !== 0) await world.settle();
  const { site, promises } = world;
  const remembered = promises.signed.filter(({ tree }) => remembers(world, site, tree));
  const reconnects = world.random(2) === 0;
  for (const disk of [site.state, site.ledger].filter(Boolean)) {
    disk.owed = await assumptions.contentsOf(disk);
    goBack(world, disk, reconnects);
    if (how !== 'in turn' || !site.ledger || disk === site.ledger) continue;
    // The repair of the state is cut short before the ledger goes back too.
    await world.calmly(() => (world.start(0).process.unreachable = `${site.ledger.name}.heads`));
  }
  world.count('rollbacks of every copy');
  world.mustHeal = false;
  promises.stopped = new Set();
  if (world.settings.everySeconds !== 0)
    for (const signed of promises.signed) promises.resetTimes.add(signed.time);
  const unnoticed = assumptions.unnoticed(world, remembered);
  promises.signed = promises.signed.filter((signed) => !unnoticed.includes(signed));
  if (unnoticed.length > 0) await remind(world, world.pick(unnoticed));
  else if (how !== 'running' || world.settings.everySeconds !== 0) await meetLoss(world);
}

/** Within a period, only a process's own memory notices the loss. So each one is asked before it can be killed. */
function meetLoss(world) {
  return world.calmly(async () => {
    const records = [...world.records].join();
    const start = world.serving.length === 0 && (await world.calmly(() => world.start(0)));
    if (start.error && records !== [...world.records].join())
      world.fail('anchor', 'a state that was refused has written to the anchor');
    for (const process of world.serving) for (const origin of ORIGINS) grow(world, process, origin);
  });
}

/** Shows the witness a cosignature that it has forgotten. From then on it answers for that one again. */
function remind(world, signed) {
  world.say('the loss is within what the anchor may miss');
  world.count('rollbacks of every copy that the anchor may miss');
  return world.calmly(async () => {
    for (const process of world.instances) world.crash(process);
    world.start(0);
    await world.settle();
    const [process] = world.serving;
    const { tree } = signed;
    if (!process || remembers(world, world.site, tree)) return;
    if (storedTree(world, world.site, tree.origin).size > tree.size) return;
    // With the wrong old size the request cannot succeed, so only the alarm can keep the fork from being signed.
    replay(world, process, signed, tree.size);
    await world.settle();
    world.promises.signed.push(signed);
    grow(world, process, tree.origin);
  });
}

/** The second instance runs on a copy of the state, and with `copiesLedger` on a copy of the ledger too. */
export function makeTwin(world, copiesLedger) {
  const { state, ledger } = world.site;
  world.twin = {
    state: world.disk('twin-state', state.changes),
    ledger: copiesLedger && ledger ? world.disk('twin-ledger', ledger.changes) : ledger,
  };
  Object.assign(world, { hasTwoStates: true, mustHeal: false });
  world.count(copiesLedger ? 'twins of every copy' : 'twins on one ledger');
  world.start(1);
}

/** An instance starts with a ledger that has been retired, and a copy of the state from before that. */
export function startOnRetiredLedger(world) {
  const former = world.pick(world.formerSites);
  if (!former) return;
  world.count('starts on a retired ledger');
  world.start(1, { state: world.disk('old-state', former.changes), ledger: former.ledger });
}

/** An instance starts with the ledger of another state. It must refuse, and write to neither. */
export function startOnForeignLedger(world) {
  return world.calmly(async () => {
    const { state, ledger } = world.site;
    if (!ledger || world.procedure) return;
    const { records } = world;
    world.records = new Set();
    const foreign = { state: world.disk('foreign-state'), ledger: world.disk('foreign-ledger') };
    init(world, foreign);
    world.records = records;
    await world.settle();
    const written = () => state.changes.length + foreign.ledger.changes.length;
    const before = written();
    const hasLedger = state.identity.ledger?.id !== undefined;
    if (!hasLedger) return;
    const task = world.start(1, { state, ledger: foreign.ledger });
    await world.settle();
    world.count('starts on a foreign ledger');
    if (task.isDone || written() !== before) world.fail('identity', "another state's ledger was used");
  });
}
