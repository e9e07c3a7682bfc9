// One seed's story: it chooses a scenario and settings, lets things happen, and then checks that service goes on.

import { grow, request } from './clients.js';
import { COINCIDENCES } from './coincidences.js';
import { beginInEarlierFormat } from './earlier-format.js';
import * as faults from './faults.js';
import { FIRST, ORIGINS } from './logs.js';
import { MIRROR_SCENARIOS } from './mirror.js';
import { MISHAPS } from './mishaps.js';
import * as operator from './operator.js';
import { World } from './world.js';

const times = (count, action) => Array(count).fill(action);

/** The operator runs one command at a time, and runs a procedure again until it succeeds. */
const inTurn = (action) => (world) => (world.procedure ? operator.resume(world) : action(world));
const upkeep = (action) => inTurn((world) => world.mustHeal && action(world));

function ask(world) {
  const process = world.pick(world.serving);
  if (process) request(world, process);
}

/** Both instances are sent another branch of one log at once. */
function race(world) {
  for (const process of world.serving) grow(world, process, FIRST);
}

/** One instance is sent every log at once, so that their entries share a transaction. */
function burst(world) {
  const process = world.pick(world.serving);
  for (const origin of process ? ORIGINS : []) grow(world, process, origin);
}

/** Recovers a state that needs it, or else ends a hold. */
const mend = inTurn((world) => (world.needsRecovery ? operator.accept(world) : operator.endHold(world)));

/** Twins whose anchor has a period take turns, with one period between them. */
async function askTwinsInTurn(world) {
  const process = world.pick(world.serving);
  for (let count = world.random(4); process && count > 0; count--) {
    request(world, process);
    await world.run(world.random(60));
  }
  await faults.waitOnePeriod(world);
}

const twinOnce = (world) => world.twin ?? faults.makeTwin(world, true);
const cloneOnce = (world) => world.twin ?? faults.makeClone(world);

const EVERYDAY = [
  ...times(12, ask),
  ...times(3, faults.supervise),
  race,
  burst,
  faults.tick,
  faults.tick,
  faults.restart,
  upkeep((world) => world.hasLearnt || operator.learnLog(world)),
];
const ONE_COPY = times(4, faults.rollBackOne);
const COPIES = [operator.move, operator.changeLedger, operator.backUp, faults.loseState].map(upkeep);
const ANCHORS = [operator.changeAnchor, operator.rotateKey, operator.rotateKey].map(upkeep);
const OTHERS = [
  operator.switchLog,
  operator.resetClock,
  operator.recoverOlder,
  operator.importTree,
  operator.listKeys,
].map(upkeep);

export const SCENARIOS = [
  { name: 'one copy goes back', actions: [...EVERYDAY, ...ONE_COPY, faults.damageRow, ...OTHERS] },
  { name: 'clones', actions: [...EVERYDAY, ...ONE_COPY, cloneOnce, cloneOnce, race, race] },
  {
    name: 'upkeep',
    actions: [
      ...EVERYDAY,
      ...ONE_COPY,
      ...COPIES,
      ...ANCHORS,
      faults.startFormerSite,
      faults.startOnForeignLedger,
    ],
  },
  {
    name: 'rollbacks within procedures',
    actions: [
      ...EVERYDAY,
      ...COPIES,
      ...COPIES,
      inTurn(operator.accept),
      mend,
      mend,
      ...times(6, faults.rollBackWithinProcedure),
    ],
    turns: 40,
  },
  {
    name: 'recoveries',
    actions: [
      ...EVERYDAY,
      ...ONE_COPY,
      ...times(6, mend),
      inTurn((world) => operator.accept(world, [], world.pick([undefined, world.path('ledger')]))),
      inTurn(operator.recoverOlder),
      cloneOnce,
      faults.startFormerSite,
    ],
  },
  {
    name: 'every copy goes back',
    ledger: [true, false],
    actions: [...EVERYDAY, ...times(5, mend), ...ANCHORS, faults.rollBackAll, faults.waitOnePeriod],
  },
  {
    name: 'twins',
    ledger: [true, false],
    anchor: ['file', 'pkcs11'],
    everySeconds: [0],
    actions: [...EVERYDAY, twinOnce, twinOnce, ...times(6, race)],
    turns: 25,
  },
  {
    name: 'twins that take turns',
    ledger: [true, false],
    anchor: ['file', 'pkcs11'],
    everySeconds: [10],
    faultsPerThousand: [0],
    actions: [askTwinsInTurn, askTwinsInTurn, (world) => world.calmly(() => twinOnce(world))],
    turns: 12,
  },
  {
    name: 'the upgrade',
    ledger: [true, true, false],
    prepare: beginInEarlierFormat,
    actions: [...EVERYDAY, ...ONE_COPY, faults.restart, faults.restart, mend, faults.rollBackAll],
    turns: 25,
  },
  { name: 'mishaps', actions: [...EVERYDAY, ...ONE_COPY, mend], turns: 12, focus: MISHAPS },
  { name: 'coincidences', actions: [...EVERYDAY, ...ONE_COPY, mend], turns: 12, focus: COINCIDENCES },
  {
    name: 'mishaps in a row',
    actions: [
      ...EVERYDAY,
      ...ONE_COPY,
      ...ANCHORS,
      (world) => world.pick([...MISHAPS, ...COINCIDENCES])(world),
    ],
    turns: 50,
  },
  ...MIRROR_SCENARIOS,
];

/** The first seeds of a scenario, or of one step of a scenario's focus. */
export function seedsOf(wanted, count) {
  const stepIn = ({ focus = [] }) => focus.findIndex(({ label }) => label === wanted);
  const index = SCENARIOS.findIndex((each) => each.name === wanted || stepIn(each) >= 0);
  if (index < 0) throw new Error(`there is no scenario "${wanted}"`);
  const step = stepIn(SCENARIOS[index]);
  const [first, stride] = step < 0 ? [0, 1] : [step, SCENARIOS[index].focus.length];
  return Array.from({ length: count }, (_, at) => index + (first + (at + 1) * stride) * SCENARIOS.length);
}

export function simulate(seed) {
  const scenario = SCENARIOS[seed % SCENARIOS.length];
  const { name, actions, turns = 60, focus, Machines = World, prepare, check = operator.heal } = scenario;
  const world = new Machines(seed);
  const settings = {
    ledger: world.pick(scenario.ledger ?? [true]),
    anchor: world.pick(scenario.anchor ?? ['file', 'pkcs11', 'pkcs11', 'none']),
    everySeconds: world.pick(scenario.everySeconds ?? [0, 10]),
    keep: world.pick([1, 3, 1000]),
    faultsPerThousand: world.pick(scenario.faultsPerThousand ?? [0, 3, 15]),
    subtrees: Machines === World && world.random(5) === 0,
  };
  return world.tell(name, settings, async () => {
    await operator.init(world);
    await (prepare ? prepare(world) : world.calmly(() => faults.supervise(world)));
    world.isCalm = false;
    for (let turn = 0; turn < turns; turn++) {
      // The seeds of a scenario take the steps of its focus in turn.
      const round = Math.floor(seed / SCENARIOS.length);
      await (focus && turn === turns / 2 ? focus[round % focus.length] : world.pick(actions))(world);
      await world.run(world.random(world.pick([4, 30, 120, 400])));
    }
    await check(world);
  });
}

export function report({ seed, failure, trace }) {
  const again = `To see it again, run "npm run simulate -- 1 ${seed}".`;
  return `${trace.join('\n')}\nSeed ${seed} fails. ${failure.kind}: ${failure.detail}. ${again}`;
}
