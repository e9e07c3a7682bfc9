// The promises, judged by what clients receive and by what reaches the disks.
//
// The sixth, that no key leaves its token, does not apply: the simulated code is never given a private key.

import { isPrefix, ORIGINS } from './logs.js';
import { CONFLICT, CosignerError, explain } from './product.js';

export class Promises {
  /** Every cosigned checkpoint that has left a process, and that the witness answers for. */
  signed = [];
  /** The logs that a halt or a recovery has stopped, and that the operator has not let go since. */
  stopped = new Set();
  /** The timestamps that lay in the future when the operator reset the clock. */
  resetTimes = new Set();
  #world;

  constructor(world) {
    this.#world = world;
  }

  newest(origin) {
    return this.signed
      .filter(({ tree }) => tree.origin === origin)
      .reduce((a, b) => (a && (a.tree.size - b.tree.size || a.time - b.time) > 0 ? a : b), undefined);
  }

  stopAll() {
    this.stopped = new Set(ORIGINS);
  }

  /** Replies overtake each other, so a reply is ordered only after those that came before its request. */
  before(origin) {
    const earlier = this.signed.filter(({ tree }) => tree.origin === origin);
    return { earlier, stop: this.stopped.has(origin) ? this.stopped : undefined };
  }

  cosigned(process, { tree, time, note }, { earlier, stop }) {
    const world = this.#world;
    this.consistent(tree);
    const larger = earlier.find((other) => other.tree.size > tree.size);
    if (larger) world.fail('promise 1', `${tree.name} left after the larger ${larger.tree.name}`);
    // The ledger that counts is the one that the state uses now, which the process may not know of.
    const { state, ledger } =
      process.site.state === world.site.state && !world.procedure ? world.site : process.site;
    for (const disk of [state, process.state.replicas.ledger && ledger]) {
      if (disk && !disk.everHeld.has(note))
        world.fail('promise 2', `${tree.name} left before ${disk.name} held it`);
    }
    if (time === 0n || earlier.some((other) => other.time > time && !this.resetTimes.has(other.time)))
      world.fail('promise 3', `the timestamp of ${tree.name} fell to ${time}`);
    if (stop?.has(tree.origin) && stop === this.stopped)
      world.fail('halts and holds', `${tree.name} left although its log was stopped`);
    this.signed.push({ tree, time, note, process });
  }

  consistent(tree) {
    const other = this.signed.find(
      (each) => each.tree.origin === tree.origin && !isPrefix(each.tree, tree) && !isPrefix(tree, each.tree),
    );
    if (other) this.#world.fail('fork', `both ${other.tree.name} and ${tree.name} were signed`);
  }

  refused(error) {
    if (!(error instanceof CosignerError)) this.#world.fail('unexpected error', error.stack);
    if (/[A-Za-z0-9+/]{80}/.test(explain(error)))
      this.#world.fail('promise 2', 'an error quotes a signature');
  }

  /** A stored tree may give way to a smaller one or to another branch only if that loses nothing that was signed. */
  stored(before, head) {
    const { logs } = this.#world;
    const tree = logs.find(head);
    if (!tree || tree.isForged)
      return this.#world.fail('promise 4', `the unverified ${tree?.name} was stored`);
    const newest = this.newest(head.origin)?.tree;
    const losesNewest = before && newest && isPrefix(newest, logs.find(before)) && !isPrefix(newest, tree);
    // In a conflict nothing shows which tree was signed. The log is then held, and the operator decides.
    if (losesNewest && head.released !== CONFLICT)
      this.#world.fail('promise 5', `${tree.name} replaced ${logs.find(before).name}, which was signed`);
  }
}
