// The operator's commands, put together from the real operations as the command line does it.

import { canCarryService, hasHeadsAgain, mayRelease } from './assumptions.js';
import { grow, storedTree } from './clients.js';
import { isPrefix, ORIGINS } from './logs.js';
import * as product from './product.js';

const { checkState, CosignerError, Replica } = product;

function command(world, label, action, site) {
  const process = world.process('command', site);
  return world.begin(process, label, () => action(process), { isLast: true });
}

async function checked(process, action) {
  try {
    await checkState(process);
    await action?.(process.state);
  } finally {
    await process.anchor?.close();
  }
}

/** Runs `action` in a second connection of the same command, to another site. */
function reopened(process, site, action) {
  const next = process.world.process('command', site);
  Object.defineProperty(next, 'isAlive', {
    get: () => process.isAlive,
    set() {
      process.world.crash(process);
    },
  });
  return action(next);
}

async function passAnchor({ places, keys }, view) {
  const refusal = places && product.refusalFor(await product.compareAnchor(places, keys, view));
  if (refusal) throw refusal.error;
}

export function init(world, site) {
  const action = async (process) => {
    await process.state.amend((identity) =>
      product.withKeys(product.withRole(identity, world.role), process.keys, process.keys),
    );
    await checked(process);
  };
  return command(world, 'init', action, site);
}

/** Runs the unfinished procedure again, unless it is still running. */
export function resume(world) {
  const { procedure } = world;
  if (!procedure || world.tasks.has(procedure.task)) return;
  procedure.task = command(world, procedure.label, async (process) => {
    await procedure.action(process);
    world.count(`commands: ${procedure.label}`);
    world.procedure = undefined;
  });
}

/** Begins a procedure that ends with `next` in the config. Instances keep the old one until they restart. */
function replaceCopies(world, label, next, action) {
  const { site } = world;
  const former = { ...site, changes: [...site.state.changes] };
  const finish = async (process) => {
    await action(process);
    world.site = next;
    if (site.ledger && site.ledger !== next.ledger) world.formerSites.push(former);
  };
  world.procedure = { label, action: finish, replacesCopies: true };
  resume(world);
}

export function accept(world) {
  const { site } = world;
  world.mustHeal = false;
  replaceCopies(world, 'state recover --accept', site, async (process) => {
    const { state, keys, places, anchor } = process;
    const old = site.ledger && new Replica('ledger', process.connect(site.ledger));
    const records = await product.readRecords(places ?? [], keys);
    await product.acceptState(state, old, {
      keys,
      freed: [],
      replaced: records.map((record) => record.state),
    });
    await anchor?.update();
    world.promises.stopAll();
  });
}

export function move(world) {
  const ledger = world.pick([world.site.ledger, world.disk('ledger')]);
  const next = { state: world.disk('state'), ledger };
  replaceCopies(world, 'state import', next, (process) =>
    reopened(process, next, async (target) => {
      // An earlier try may have failed after its last write. The command then says that the state has been moved.
      if (next.state.identity?.anchored) return;
      const { state } = process;
      const { identity } = (await state.read()).header;
      const reached = product.checkMove(identity, await target.state.replicas.state.header());
      if (reached !== 'copied') await passAnchor(process, product.viewOf(state));
      await product.moveState(state, target.state.replicas.state);
      await product.upgrade(target.state, undefined);
      await target.anchor?.update();
    }),
  );
}

export function changeLedger(world) {
  const { site } = world;
  const next = { state: site.state, ledger: world.random(5) ? world.disk('ledger') : undefined };
  replaceCopies(world, 'state ledger', next, async (process) => {
    const named = site.state.identity.ledger;
    const isSwitched = next.ledger
      ? named?.id && named.id === next.ledger.changes[0]?.header.ledgerId
      : named === 'none';
    await reopened(process, isSwitched ? next : site, async (first) => {
      await first.anchor?.check();
      await product.switchLedger(first.state, next.ledger && { store: first.connect(next.ledger) });
    });
    await reopened(process, next, async (second) => {
      await second.state.read();
      const former = site.ledger && new Replica('ledger', second.connect(site.ledger));
      if (former) await product.retireLedger(second.state.replicas.state, former);
      await checked(second);
    });
  });
}

export function backUp(world) {
  const backup = world.disk('backup');
  command(world, 'state backup', async (process) => {
    const copy = new Replica('state', process.connect(backup));
    const { identity } = (await process.state.read()).header;
    const header = await product.write(copy, undefined, {
      identity: { ...identity, revision: 1, halt: 'a backup' },
    });
    await product.copyContents(process.state, copy, header);
    world.backup = backup;
  });
}

/** The state is lost with its instances, and is made again from the ledger and the last backup. */
export async function restore(world) {
  const { ledger } = world.site;
  await world.settle();
  if (!ledger || !hasHeadsAgain(ledger) || !(await canCarryService(world, 'ledger'))) return;
  for (const process of world.instances) world.crash(process);
  const next = { state: world.disk('state'), ledger };
  const action = async (process) => {
    const [merged, from] = [process.state.replicas.state, new Replica('ledger', process.connect(ledger))];
    await product.seed((await from.read()).header, merged);
    await product.merge(from, merged);
    if (world.backup) await product.merge(new Replica('state', process.connect(world.backup)), merged);
    await passAnchor(process, product.viewOfReplicas(merged, from));
    await checked(process);
    world.site = next;
    world.count('commands: state restore');
  };
  const task = await world.calmly(() => command(world, 'state restore', action, next));
  if (task.error && world.mustHeal) world.fail('liveness', 'the restore was refused');
}

/** Writes a finding into the state, as a process does that has made one. */
export function halt(world) {
  world.mustHeal = false;
  const action = async ({ state }) => {
    await state.halt((await state.read()).header.identity, 'the simulation has halted it');
    world.promises.stopAll();
  };
  return world.calmly(() => command(world, 'halt', action));
}

/** Ends the hold on one log. The operator has the newest cosigned checkpoint, and no earlier reply is on its way. */
export async function endHold(world, origin = world.pick(ORIGINS)) {
  await world.settle();
  const { identity, heads } = world.site.state;
  if (identity.halt || !product.isHeld(identity, heads.get(origin))) return;
  const newest = world.promises.newest(origin);
  world.promises.stopped.delete(origin);
  const action = async (state) => {
    const { size, root } = newest?.tree ?? {};
    const outcome =
      newest &&
      (await product.recoverLog(state, { origin, size, root, time: newest.time, note: newest.note }));
    if (outcome && outcome !== 'older') return world.count('commands: state recover FILE');
    if (!mayRelease(world, origin)) throw new CosignerError('held', 'the stored tree is larger, and a fork');
    await product.releaseLog(state, origin, true);
    world.count('commands: state release');
  };
  const label = `end the hold on ${origin}`;
  world.procedure = {
    label,
    task: command(world, label, (process) => checked(process, action)),
    isBrief: true,
  };
}

/** Gives `state recover` a checkpoint from another branch, and no proof, for a log that is not held. */
export function recoverOtherBranch(world) {
  return world.calmly(() => {
    const origin = world.pick(ORIGINS);
    const stored = storedTree(world, world.site, origin);
    const newest = world.promises.newest(origin)?.tree;
    if (!newest?.size || !isPrefix(newest, stored)) return;
    const { size, root, checkpoint } = world.logs.grow(world.logs.empty(origin), Number(stored.size) + 1);
    const action = async (state) => {
      const { header, head } = await state.read({ origin, hash: product.originHash(origin) });
      if (product.isHeld(header.identity, head)) return;
      world.count('commands: state recover FILE without a proof');
      await product.recoverLog(state, { origin, size, root, time: 1n, note: checkpoint });
    };
    command(world, `recover ${origin} without a proof`, (process) => checked(process, action));
  });
}

/** The clock runs an hour ahead for one signature, and the operator then resets it. */
export function resetClock(world) {
  return world.calmly(async () => {
    const [process] = world.serving;
    if (!process || !world.mustHeal) return;
    world.clockAhead = 3_600_000;
    grow(world, process, world.pick(ORIGINS));
    await world.settle();
    world.clockAhead = 0;
    command(world, 'state reset-clock', (reset) =>
      checked(reset, async (state) => {
        for (const { time } of await product.resetClock(state, reset.clock))
          world.promises.resetTimes.add(time);
        world.count('commands: state reset-clock');
      }),
    );
  });
}
