// One seed's story: it chooses a scenario and settings, lets things happen, and then checks that service goes on.

import { grow, request } from './clients.js';
import * as coincidences from './coincidences.js';
import { ORIGINS } from './logs.js';
import * as mishaps from './mishaps.js';
import * as operator from './operator.js';
import { CONFLICT } from './product.js';
import { World } from './world.js';

export { mirrorSeedsOf, simulateMirror } from './mirror.js';

const TURNS = 70;

const times = (count, action) => Array(count).fill(action);

/** The operator runs one command at a time, and runs a procedure again until it succeeds. */
const inTurn = (action) => (world) => (world.procedure ? operator.resume(world) : action(world));

function ask(world) {
  const process = world.pick(world.serving);
  if (process) request(world, process);
}

function supervise(world) {
  for (const slot of [0, 1]) if (!world.instances[slot]?.isAlive) world.start(slot);
}

/** Recovers a halted state, or else ends a hold. */
const mend = inTurn((world) =>
  world.site.state.identity.halt ? operator.accept(world) : operator.endHold(world),
);

/** Twins whose anchor has a period take turns, with one period between them. */
async function askTwinsInTurn(world) {
  const process = world.pick(world.serving);
  for (let count = world.random(4); process && count > 0; count--) {
    request(world, process);
    await world.run(world.random(60));
  }
  await mishaps.waitOnePeriod(world);
}

const twinOnce = (copiesLedger) => (world) => world.twin ?? mishaps.makeTwin(world, copiesLedger);

const EVERYDAY = [...times(14, ask), ...times(3, supervise), mishaps.tick, mishaps.tick, mishaps.restart];
const ONE_COPY = [...times(3, mishaps.rollBackOne), mishaps.rollBackAndRepair];
const UPKEEP = [
  operator.move,
  operator.changeLedger,
  (world) => world.calmly(() => operator.changeLedger(world)),
  operator.backUp,
  operator.restore,
  operator.resetClock,
  operator.recoverOtherBranch,
].map(inTurn);

/** An `everySeconds` of undefined stands for no anchor. */
const SCENARIOS = [
  {
    name: 'one copy goes back',
    actions: [
      ...EVERYDAY,
      ...ONE_COPY,
      mishaps.damageHead,
      coincidences.overtakeRepair,
      coincidences.askForStranded,
    ],
  },
  { name: 'abandoned images', actions: [...EVERYDAY, ...ONE_COPY, coincidences.putBackAbandonedImage] },
  {
    name: 'upkeep',
    actions: [
      ...EVERYDAY,
      ...ONE_COPY,
      ...UPKEEP,
      mishaps.startOnRetiredLedger,
      mishaps.startOnForeignLedger,
    ],
  },
  {
    name: 'recoveries',
    actions: [
      ...EVERYDAY,
      ...ONE_COPY,
      ...times(5, mend),
      inTurn(operator.accept),
      inTurn(operator.halt),
      inTurn(coincidences.tieIdentities),
    ],
  },
  {
    name: 'every copy goes back',
    ledger: [true, false],
    actions: [...EVERYDAY, ...times(5, mend), mishaps.rollBackAll, mishaps.waitOnePeriod],
  },
  { name: 'twins on one ledger', actions: [...EVERYDAY, ...ONE_COPY, twinOnce(false), twinOnce(false)] },
  {
    name: 'twins of every copy',
    ledger: [true, false],
    everySeconds: [0],
    actions: [...EVERYDAY, twinOnce(true), ...times(4, coincidences.raceTwins)],
    turns: 25,
  },
  {
    name: 'twins that take turns',
    ledger: [true, false],
    everySeconds: [10],
    faultsPerThousand: [0],
    turns: 12,
    actions: [askTwinsInTurn, askTwinsInTurn, (world) => world.calmly(() => twinOnce(true)(world))],
  },
];

/** With the faults over, and with no operator but to finish a procedure, both instances must sign for every log. */
async function checkService(world) {
  await world.calmly(() => operator.resume(world));
  world.isCalm = true;
  if (!world.mustHeal) return;
  if (world.procedure) return world.fail('liveness', `${world.procedure.label} cannot be finished`);
  for (const slot of [0, 1]) {
    const process = world.instances[slot];
    if (!process?.isAlive || process.site !== world.site) world.start(slot);
    await world.settle();
    if (!world.instances[slot].engine) return world.fail('liveness', 'an instance cannot start');
    for (const origin of ORIGINS) {
      // The first request may be told that a repair has changed the stored size.
      await world.calmly(() => grow(world, world.instances[slot], origin));
      const task = await world.calmly(() => grow(world, world.instances[slot], origin));
      if (task.isDone) continue;
      const isExcused =
        world.mayConflict.has(origin) && world.site.state.heads.get(origin)?.released === CONFLICT;
      if (!isExcused) return world.fail('liveness', `${origin} is refused`);
      if (slot === 0) world.count('logs held because the state went back under a request');
    }
  }
  world.count('seeds that had to heal by themselves');
}

export function seedsOf(scenario, count) {
  const index = SCENARIOS.findIndex(({ name }) => name === scenario);
  if (index < 0) throw new Error(`there is no scenario "${scenario}"`);
  return Array.from({ length: count }, (_, round) => index + (round + 1) * SCENARIOS.length);
}

export async function simulate(seed) {
  const scenario = SCENARIOS[seed % SCENARIOS.length];
  const world = new World(seed, (world) => ({
    ledger: world.pick(scenario.ledger ?? [true]),
    everySeconds: world.pick(scenario.everySeconds ?? [0, 10, undefined]),
    faultsPerThousand: world.pick(scenario.faultsPerThousand ?? [0, 3, 15]),
    subtrees: world.random(4) === 0,
  }));
  world.say(`${scenario.name}: ${JSON.stringify(world.settings)}`);
  await world.scheduler
    .control(async () => {
      await world.calmly(() => operator.init(world));
      await world.calmly(() => supervise(world));
      world.isCalm = false;
      for (let turn = scenario.turns ?? TURNS; turn > 0 && !world.failure; turn--) {
        await world.pick(scenario.actions)(world);
        await world.run(world.random(world.pick([4, 30, 120, 400])));
        if (world.procedure?.isBrief && !world.tasks.has(world.procedure.task)) world.procedure = undefined;
      }
      if (world.procedure?.isBrief) world.procedure = undefined;
      await checkService(world);
    })
    .catch((error) => world.fail('unexpected error', error.stack));
  world.count('scheduled events', world.scheduler.steps);
  const { failure, figures, trace } = world;
  return { seed, failure, figures, trace };
}

export function report({ seed, failure, trace }) {
  const again = `To see it again, run "npm run simulate -- 1 ${seed}".`;
  return `${trace.join('\n')}\nSeed ${seed} fails. ${failure.kind}: ${failure.detail}. ${again}`;
}
