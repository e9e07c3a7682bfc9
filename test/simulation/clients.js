// What logs, monitors and strangers ask of an instance.

import { FIRST, ORIGINS, OWN } from './logs.js';
import { encodeAddCheckpoint, encodeSignSubtree, originHash } from './product.js';

export const headOf = (disk, origin) => disk?.tables.heads.get(originHash(origin));

/** The tree that an instance's own state holds. A log that wants a fork signed builds on it, whatever was signed. */
export function storedTree(world, { state }, origin) {
  const head = headOf(state, origin);
  return (head && world.logs.find(head)) ?? world.logs.empty(origin);
}

/** The note without the blank ML-DSA signature, which would not verify. */
export const verifiable = (note) => note.replace(/^.{1000,}\n/m, '');

function offer(world, process, tree, oldSize, checkpoint = tree.checkpoint) {
  const body = encodeAddCheckpoint({ oldSize, proof: tree.proofFrom(oldSize) }, checkpoint);
  const before = world.promises.before(tree.origin);
  const ask = async () => {
    const method = tree.origin === OWN ? 'signCheckpoint' : 'addCheckpoint';
    const { timestamp, note, index } = await process.engine[method](body).catch((error) => {
      if (error.code === 'conflict' && error.size < oldSize) world.promises.toldSize(error.size, before);
      throw error;
    });
    world.count('cosignatures');
    world.promises.cosigned(process, { tree, time: timestamp, note, index }, before);
  };
  return world.begin(process, `add ${tree.name} from ${oldSize}`, ask);
}

export function grow(world, process, origin, count = 1 + world.random(3)) {
  const base = storedTree(world, process.site, origin);
  return offer(world, process, world.logs.grow(base, count), base.size);
}

/** An honest log builds on the last tree that it has had cosigned, whichever instance it asks. */
function growNewest(world, process, origin) {
  const base = world.promises.newest(origin)?.tree ?? world.logs.empty(origin);
  offer(world, process, world.logs.grow(base, 1), base.size);
}

export function replay(world, process, { tree, note }, oldSize) {
  const { size } = storedTree(world, process.site, tree.origin);
  // An own log's checkpoint must come unsigned.
  const checkpoint = tree.origin === OWN ? tree.checkpoint : verifiable(note);
  return offer(world, process, tree, oldSize ?? (size < tree.size ? size : tree.size), checkpoint);
}

export function monitor(world, process, origin) {
  const before = world.promises.before(origin);
  return world.begin(process, `latest of ${origin}`, async () => {
    const note = await process.engine.latest(originHash(origin), 'local');
    if (note === undefined) return;
    const lines = verifiable(note).split('\n');
    const tree = world.logs.find({ origin, root: Buffer.from(lines[2], 'base64') });
    const time = Buffer.from(lines.at(-2).split(' ')[2], 'base64').readBigUInt64BE(4);
    world.count('notes for monitors');
    world.promises.cosigned(process, { tree, time, note }, before);
  });
}

function fork(world, process, origin) {
  const base = world.pick(world.logs.of(origin).filter(({ isForged }) => !isForged));
  const { size } = storedTree(world, process.site, origin);
  const tree = world.logs.grow(base, Math.max(1, Number(size - base.size) + world.random(4) - 1));
  offer(world, process, tree, size <= tree.size && world.random(4) ? size : base.size);
}

export function repeat(world, process, origin) {
  const tree = storedTree(world, process.site, origin);
  offer(world, process, tree, tree.size);
}

function replayAny(world, process) {
  const signed = world.pick(world.promises.signed);
  if (signed) replay(world, process, signed);
}

/** Offers a new tree under the log's signature on the old one. */
function forge(world, process, origin) {
  if (origin === OWN) return;
  const base = storedTree(world, process.site, origin);
  const tree = Object.assign(world.logs.grow(base, 1), { isForged: true });
  const [[text], [, signature]] = [tree, base].map(({ checkpoint }) => checkpoint.split('\n\n'));
  offer(world, process, tree, base.size, `${text}\n\n${signature}`);
}

function subtree(world, process, origin) {
  const signed = world.promises.newest(origin);
  if (!world.settings.subtrees || !signed?.tree.size) return;
  const { tree, note } = signed;
  world.begin(process, `sign ${tree.name} as a subtree`, async () => {
    const claim = { subtree: { start: 0n, end: tree.size, hash: tree.root }, proof: [] };
    await process.engine.signSubtree(encodeSignSubtree(claim, verifiable(note)), 'local');
    world.count('subtrees');
    world.promises.consistent(tree);
  });
}

function probe(world, process) {
  world.begin(process, 'probe', () => process.engine.state.probe());
}

const REQUESTS = [
  ...Array(6).fill(grow),
  growNewest,
  growNewest,
  fork,
  fork,
  repeat,
  repeat,
  replayAny,
  monitor,
  monitor,
  forge,
  subtree,
  probe,
];

/** The first log gets most of the requests, so that they collide. */
export function request(world, process) {
  world.pick(REQUESTS)(world, process, world.random(2) ? FIRST : world.pick(ORIGINS));
}

/** Whether a site's state or its ledger still has a tree, or one that extends it. */
export function remembers(world, { state, ledger }, tree) {
  return [state, ledger].some(
    (disk) => disk && world.logs.isPrefix(tree, storedTree(world, { state: disk }, tree.origin)),
  );
}
