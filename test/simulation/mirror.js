// The scenarios of a mirror: uploads, forks and faults, and then the check that an upload can always go on.

import * as faults from './faults.js';
import { MirrorWorld, ORIGIN } from './mirror-world.js';
import { run } from './operator.js';
import { checkLog, UploadParser } from './product.js';

const { restart, rollBackOne, supervise, tick } = faults;

function send({ mirror }, body) {
  const chunks = [body];
  return mirror.addEntries(new UploadParser(async () => chunks.pop()));
}

/** Goes on from where the mirror says, as a CA does. `spoil` may change each body. */
async function upload(world, process, log, spoil = (body) => body) {
  for (let start = log.size, tries = 0; tries < 12; tries++) {
    const judge = world.judge();
    const packages = world.isCalm ? Infinity : world.pick([1, 2, Infinity]);
    const result = await send(process, spoil(log.upload(start, { packages })));
    if (result.signatures)
      return (
        judge(world.logs.find({ root: Buffer.from(result.note.split('\n')[2], 'base64') }), result.note),
        true
      );
    if (result.size !== BigInt(log.size)) break;
    start = Math.max(0, Number(result.next) - (world.isCalm ? 0 : world.pick([0, 0, 30, 256])));
  }
  return false;
}

function submit(world, process, log, spoil) {
  const oldSize = Math.min(world.pending.size, log.size);
  const task = world.begin(process, `submit ${log.name}`, async () => {
    await process.mirror.addCheckpoint(log.request(oldSize));
    task.isSigned = await upload(world, process, log, spoil);
  });
  return task;
}

function grown(world, base = world.pending) {
  return world.logs.grow(base, world.pick([1, 7, 100, 256 - (base.size % 256), 300, 600]));
}

const grow = (world, process) => submit(world, process, grown(world));

function fork(world, process) {
  const base = world.pending.parent ?? world.pending;
  submit(world, process, world.logs.grow(base, world.pending.size - base.size + 1 + world.random(300)));
}

/** Changes one byte of the first package. */
function forge(world, process) {
  submit(world, process, grown(world), (body) => body.map((byte, at) => (at === 31 ? byte ^ 1 : byte)));
}

function replay(world, process) {
  const log = world.pick(world.logs.all.slice(-4));
  world.begin(process, `upload ${log.name}`, () => upload(world, process, log));
}

function ask(world) {
  const process = world.pick(world.serving);
  if (process) world.pick([grow, grow, grow, fork, forge, replay, replay])(world, process);
}

/** The first write of a long upload fails, while later bundles are waiting behind it. */
function failFirstWrite(world) {
  return world.calmly(async () => {
    const [process] = world.serving;
    if (!process) return;
    process.stallsAt = 'storage.add';
    await world.settle(submit(world, process, world.logs.grow(world.pending, 700)));
    world.cutsNextWrite = process.isStalled;
    process.wake();
  });
}

const snapshot = (world) => (world.image = new Map(world.files));

/** Under running uploads, a write may land just after the restore. The operator must then run the full check. */
async function restoreStorage(world) {
  if (world.random(2)) await world.settle();
  else world.needsCheck = true;
  world.say('the storage goes back');
  world.count('restores of the storage');
  world.files = new Map(world.image);
  world.losses++;
}

function check(world, process = world.pick(world.serving)) {
  if (!process) return;
  const { losses } = world;
  world.begin(process, 'mirror check', async () => {
    const { damage } = await checkLog(process.mirror, ORIGIN);
    world.count('full checks');
    if (damage && world.losses === 0) world.fail('false alarm', damage.finding);
    if (damage && losses === world.losses) world.hasUnknownDamage = false;
  });
}

/** Damages a signed bundle, and checks beside whatever is under way. */
async function damageBundle(world) {
  const [path] = [...world.files].find(([name]) => name.endsWith('entries/000')) ?? [];
  const isSigned = [...world.signed].some(({ size }) => size >= 256);
  if (!path || !isSigned || world.losses > 0) return check(world);
  world.say('the first bundle is damaged');
  world.count('damaged bundles');
  world.files.set(path, world.files.get(path).subarray(1));
  Object.assign(world, { losses: 1, hasUnknownDamage: true, needsCheck: true });
  ask(world);
  await world.run(world.random(150));
  check(world);
}

/** The state, the ledger and the anchor go back, but the storage does not. Its checkpoint must halt the state. */
async function restoreFolder(world) {
  await checkService(world);
  const [folder, base] = [faults.snapshot(world), world.pending];
  const log = grown(world);
  await world.settle(submit(world, world.serving[0], log));
  world.crashAll();
  faults.restoreAll(world, folder);
  world.count('steps: restoreFolder');
  if (world.random(2)) await run(world, 'mirror check');
  await world.settle(world.start(0));
  for (const process of world.serving) await world.settle(submit(world, process, grown(world, base)));
  world.expect(
    world.site.state.header.identity.halt,
    'halt',
    'the stored checkpoint has not halted the state',
  );
  world.expect(world.pending === log, 'forgotten', `the head is ${world.pending.name}, and not ${log.name}`);
}

const EVERYDAY = [...Array(8).fill(ask), supervise, supervise, tick, restart];
export const MIRROR_SCENARIOS = [
  { name: 'mirror: faults and checks', actions: [...EVERYDAY, check, failFirstWrite] },
  { name: 'mirror: one copy goes back', actions: [...EVERYDAY, rollBackOne, rollBackOne] },
  { name: 'mirror: the storage goes back', actions: [...EVERYDAY, snapshot, restoreStorage] },
  { name: 'mirror: damage', actions: [...EVERYDAY, damageBundle] },
  { name: 'mirror: the folder goes back', actions: EVERYDAY, turns: 10, check: restoreFolder },
].map((scenario) => ({ Machines: MirrorWorld, turns: 24, check: checkService, ...scenario }));

async function checkService(world) {
  await world.settle();
  world.isCalm = true;
  const lost = world.losses === 0 && [...world.signed].find((log) => world.lacking(log));
  if (lost) world.fail('not whole', `the signed ${lost.name} has lost ${world.lacking(lost)}`);
  await world.calmly(() => supervise(world));
  if (world.serving.length < 2) return world.fail('liveness', 'an instance cannot start');
  if (world.needsCheck) await world.calmly(() => check(world));
  for (const process of world.serving) {
    for (const next of [() => world.pending, () => grown(world)]) {
      const log = next();
      const { isSigned } = await world.calmly(() => submit(world, process, log));
      if (!isSigned) return world.fail('liveness', `${log.name} cannot be uploaded`);
      if (world.lacking(log)) world.fail('not whole', `${log.name} lacks ${world.lacking(log)} in the end`);
    }
  }
  world.promises.inJournal(world.site.state);
  world.count('times that a mirror had to go on by itself');
}
