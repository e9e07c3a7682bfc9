// The promises, judged by what clients receive and by what reaches the disks and the anchor.
//
// That no key leaves its token is not among them: the simulated code is never given a private key.

import { ORIGINS } from './logs.js';
import { CosignerError, explain } from './product.js';

const QUOTAS = { signed: 'signed', pending: 'signed', repeated: 'repeated' };

export class Promises {
  /** Every cosigned checkpoint that has left a process, and that the cosigner answers for. */
  signed = [];
  /** The logs that a recovery has stopped, and that the operator has not let go since. */
  stopped = new Set();
  /** The timestamps that later ones may fall below, because the operator reset the clock or every copy lost them. */
  resetTimes = new Set();
  /** The furthest header that a ledger has had. */
  decided;
  /** Whether a process may be reading from a state that lacks what another has signed. */
  mayBeStale = false;
  /** The notes and the hashes of entries that a state has had, and those that the copy which decides has had. */
  #inState = new Set();
  #confirmed = new Set();
  #world;

  constructor(world) {
    this.#world = world;
  }

  newest(origin, signed = this.signed) {
    return signed
      .filter(({ tree }) => tree.origin === origin)
      .reduce(
        (a, b) => (a && (a.tree.size > b.tree.size || (a.tree === b.tree && a.time > b.time)) ? a : b),
        undefined,
      );
  }

  stopAll() {
    this.stopped = new Set(ORIGINS);
  }

  /** Replies overtake each other, so a reply is ordered only after those that came before its request. */
  before(origin) {
    const earlier = this.signed.filter(({ tree }) => tree.origin === origin);
    return { earlier, stop: this.stopped.has(origin) ? this.stopped : undefined };
  }

  /** Only a fresh signature has an index. */
  cosigned(process, { tree, time, note, index }, { earlier, stop }) {
    const world = this.#world;
    this.consistent(tree);
    this.durable(tree, note);
    const isCurrent = index !== undefined || !this.mayBeStale;
    for (const other of earlier.filter((each) => isCurrent || each.process === process)) {
      world.expect(other.tree.size <= tree.size, 'order', `${tree.name} left after ${other.tree.name}`);
      if (time === 0n || (other.time > time && !this.resetTimes.has(other.time)))
        world.fail('time', `the timestamp of ${tree.name} fell from ${other.time} to ${time}`);
    }
    if (isCurrent && stop?.has(tree.origin) && stop === this.stopped)
      world.fail('holds', `${tree.name} left although its log was stopped`);
    const isAnchored = process.site.hasAnchor && world.settings.everySeconds === 0;
    const isTwin = world.hasTwins && process.site.file !== world.site.file;
    this.signed.push({ tree, time, note, index: isTwin ? undefined : index, process, isAnchored });
  }

  /** A stored cosignature leaves without the lines of keys that have been retired since. */
  durable({ name }, note) {
    const isIn = (notes) =>
      notes.has(note) || [...notes].some((held) => note.split('\n').every((line) => held?.includes(line)));
    this.#world.expect(isIn(this.#inState), 'durability', `${name} left before the state held it`);
    this.#world.expect(isIn(this.#confirmed), 'durability', `${name} left before the ledger held it`);
  }

  /** A log that is told of too small a size would take the cosigner for one that has forgotten. */
  toldSize(size, { earlier }) {
    const larger = this.#world.mustHeal && earlier.find(({ tree }) => tree.size > size);
    if (larger) this.#world.fail('order', `the size ${size} was named after ${larger.tree.name} had left`);
  }

  consistent(tree) {
    const { logs } = this.#world;
    const other = this.signed.find(
      (each) =>
        each.tree.origin === tree.origin &&
        !logs.isPrefix(each.tree, tree) &&
        !logs.isPrefix(tree, each.tree),
    );
    if (other) this.#world.fail('fork', `both ${other.tree.name} and ${tree.name} were signed`);
  }

  refused(error) {
    if (!(error instanceof CosignerError)) this.#world.fail('unexpected error', error.stack);
    if (/[A-Za-z0-9+/]{80}/.test(explain(error)))
      this.#world.fail('durability', 'an error quotes a signature');
  }

  written(process, disk, before, added) {
    const { header, old } = disk.tables.top;
    const { ledger } = (header ?? old).identity;
    const isLedger = header ? header.label?.kind === 'ledger' : old.ledgerId !== undefined;
    const isAppend = !isLedger && added.length > 0 && added.every(({ hash }) => !this.#inState.has(hash));
    if (isAppend && header.horizon > before.top.header?.horizon) this.#pruned(process, disk, before);
    const marks = [
      ...added.map(({ hash }) => hash),
      ...[...disk.tables.heads.values()].map(({ note }) => note),
    ];
    for (const mark of marks) {
      if (!isLedger) this.#inState.add(mark);
      if (isLedger || typeof ledger !== 'object' || ledger.unfilled) this.#confirmed.add(mark);
    }
    if (isLedger && header && !(header.index < this.decided?.index)) this.decided = header;
    for (const [key, head] of disk.tables.heads)
      if (head !== before.heads.get(key))
        this.#stored(before.heads.get(key), head, header?.identity.halt?.kind === 'moved');
  }

  anchored(process, place, method, { progress }, records) {
    const world = this.#world;
    const [[hash, index]] = Object.entries(progress);
    world.say(`  ${process.name} ${method}s entry ${index} at ${place}`);
    if (method === 'add') {
      process.anchoredAt = index;
      world.expect(
        this.#confirmed.has(hash),
        'anchor',
        `entry ${index} was anchored before it was confirmed`,
      );
    } else if (process.engine && !world.procedure && world.mustHeal && process.site.text === world.site.text)
      world.expect(records.size > 0, 'anchor', `${process.name} has removed the last record`);
  }

  /** Every signature that left is in the journal, or is among the old ones that may be pruned. */
  inJournal({ header, tables }) {
    const world = this.#world;
    const kept = (quota) => [...tables.entries.values()].filter(({ kind }) => QUOTAS[kind] === quota);
    for (const [quota, least] of [
      ['signed', world.settings.keep],
      ['repeated', Math.ceil(world.settings.keep / 10)],
    ]) {
      const isEnough = kept(quota).length >= Math.min(least, header.tallies[quota].count);
      world.expect(isEnough, 'pruning', `only ${kept(quota).length} entries of the kind ${quota} are left`);
    }
    for (const { tree, time, index } of this.signed.filter((each) => each.index)) {
      const entry = tables.entries.get(index);
      const isThere = entry?.tree && world.logs.find(entry.tree) === tree && BigInt(entry.time) === time;
      const isOld = (quota) => kept(quota).length > 0 && kept(quota).every((each) => each.index > index);
      const isPruned = !entry && (isOld('signed') || isOld('repeated'));
      world.expect(isThere || isPruned, 'journal', `entry ${index} is not the signature on ${tree.name}`);
      world.count(isThere ? 'signatures found in the journal' : 'signatures found pruned');
    }
  }

  /** An append removes only signatures' entries that are confirmed, and that come before the process's own anchor. */
  #pruned(process, { tables }, before) {
    const world = this.#world;
    const isOld = tables.top.header.horizon <= before.top.header.index;
    world.expect(isOld, 'pruning', 'an entry was pruned as it was appended');
    for (const { index, kind, hash } of before.entries.values()) {
      if (tables.entries.has(index) || index > tables.top.header.horizon) continue;
      world.count('entries pruned');
      world.expect(kind in QUOTAS, 'pruning', `an entry of the kind ${kind} was pruned`);
      world.expect(this.#confirmed.has(hash), 'pruning', `entry ${index} was pruned before it was confirmed`);
      const isAnchored = index >= process.engine?.state.replicas.anchored && index >= process.anchoredAt;
      world.expect(
        !isAnchored,
        'pruning',
        `entry ${index} was pruned although the anchor names an earlier one`,
      );
    }
  }

  /** A stored tree gives way to a smaller one or to another branch only if that loses nothing that was signed. */
  #stored(before, head, isMoved) {
    const world = this.#world;
    const { logs } = world;
    const tree = logs.find(head);
    if (!tree || tree.isForged) return world.fail('forgery', `the unverified ${tree?.name} was stored`);
    if (head.hold && world.mustHeal && !isMoved && !this.stopped.has(head.origin))
      world.fail('liveness', `${tree.name} is held, although no more than one copy was at fault`);
    const [newest, was] = [this.newest(head.origin)?.tree, before && logs.find(before)];
    // Where the copies disagree, nothing shows which tree was signed. The log is then held, and the operator decides.
    if (
      was &&
      newest &&
      logs.isPrefix(newest, was) &&
      !logs.isPrefix(newest, tree) &&
      head.hold?.kind !== 'disputed'
    )
      world.fail('lost tree', `${tree.name} replaced ${was.name}, which was signed`);
  }
}
