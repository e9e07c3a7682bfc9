// Leaves the folder as an earlier release would have, so that the first start upgrades it.

import { rmSync } from 'node:fs';
import { grow } from './clients.js';
import * as faults from './faults.js';
import { FIRST, OWN, SECOND } from './logs.js';
import { originHash, sqliteStore } from './product.js';

/** Real cosignatures are made first. They are then committed again to empty stores, through the released interface. */
export async function beginInEarlierFormat(world) {
  await world.settle(world.start(0));
  for (let count = 0; count < 5; count++)
    await world.settle(grow(world, world.instances[0], world.pick([FIRST, SECOND, OWN])));
  world.crashAll();
  const { config, state } = world.site;
  const format = world.settings.ledger ? world.pick([1, 2, 2]) : 2;
  const ledgerId = format === 2 && world.settings.ledger ? world.named('id') : undefined;
  const { name, id, keys, anchored } = state.header.identity;
  const identity = { name, id, anchored, revision: 1, formerIds: [] };
  identity.keys = Object.fromEntries(Object.entries(keys).map(([print, { type }]) => [print, { type }]));
  if (format === 2) identity.ledger = ledgerId ? { id: ledgerId, place: config.ledger } : 'none';
  for (const path of [config.state, config.ledger]) if (path !== 'none') rmSync(path);

  async function fill(writer) {
    const store = sqliteStore(config[writer], { create: true });
    const run = format === 2 ? `run of the ${writer}` : undefined;
    const first = { identity, ledgerId: writer === 'ledger' ? ledgerId : undefined };
    let basis = await store.commit({ basis: undefined, writer, run, ...first });
    const revisions = {};
    for (const { tree, time, note } of world.promises.signed) {
      const { origin, size, root } = tree;
      const revision = (revisions[origin] = (revisions[origin] ?? 0) + 1);
      const heads = new Map([[originHash(origin), { origin, size, root, time, note, revision }]]);
      basis = await store.commit({ basis, writer, run, heads });
    }
    return run ? { [run]: basis.latest.count } : basis.progress;
  }
  const write = async () => {
    const [progress, ledger] = [await fill('state'), ledgerId && (await fill('ledger'))];
    const writer = format === 2 ? 'runs' : 'state';
    for (const [place, [text]] of world.anchors) {
      const record = text && { ...JSON.parse(text), progress, ledger, writer, signed: true };
      if (record) world.anchors.set(place, new Set([JSON.stringify(record)]));
    }
  };
  await world.settle(
    world.begin(world.process('release'), `write format ${format}`, write, { isLast: true }),
  );
  for (const signed of world.promises.signed)
    Object.assign(signed, { index: undefined, isAnchored: world.site.hasAnchor });
  world.promises.decided = undefined;
  world.count(`states of format ${format}`);

  // An upgrade must mend the rollback of one copy, and excuse none of both.
  const { site } = world;
  const disks = [site.state, site.ledger].filter(Boolean);
  const images = disks.map((disk) => [disk, world.pick(disk.images)]);
  const mishap = world.pick(['none', 'one', 'one', 'all']);
  if (mishap === 'one' && ledgerId) faults.putBack(world, ...world.pick(images));
  if (mishap === 'all') {
    faults.restoreAll(world, { images });
    if (world.random(2)) await faults.meetLoss(world);
  }
}
