// One process: the real State and Anchor, whose every call goes through the scheduler and may fail.

import { keyNamed } from './keys.js';
import { Anchor, ownKeys, State } from './product.js';

const NAME = 'witness.example';

const KEY = keyNamed(NAME);

export class Process {
  isAlive = true;
  /** How far its clock is behind, in milliseconds. */
  lag = 0;
  /** Is set once an instance serves. */
  engine;
  /** Calls fail whose label starts with this, such as those to one disk. */
  unreachable;
  /** Calls wait whose label starts with this, until `wake`. */
  stallsAt;
  #stalled = [];

  /** A site is what a config names: the disks of a state and of its ledger. */
  constructor(world, name, site) {
    Object.assign(this, { world, name, site });
    this.keys = ownKeys(NAME, this.#signers());
    const store = site.ledger && this.connect(site.ledger);
    const ledger = {
      find: async () => store,
      make: async (identity) => (identity.ledger === 'none' ? undefined : store ? { store } : 'none'),
      close: async () => {},
    };
    const onEvent = ({ kind }) => world.count(`alarms: ${kind}`);
    this.state = new State(this.connect(site.state), NAME, { ledger, onEvent });
    const { everySeconds } = world.settings;
    if (everySeconds === undefined) return;
    this.places = [this.#place(world.records)];
    const clock = () => world.scheduler.now;
    this.anchor = new Anchor(this.state, this.keys, { places: this.places, everySeconds, clock });
  }

  clock = () => this.world.scheduler.now + this.world.clockAhead - this.lag;

  wake() {
    this.stallsAt = undefined;
    for (const event of this.#stalled.splice(0)) this.world.scheduler.later(event);
  }

  connect(disk) {
    const listeners = [];
    let generation = disk.generation;
    const call = (label, effect, quoted) => {
      const sentTo = disk.generation;
      // A client connects before it sends, and what it sent to the old server never reaches the new one.
      if (generation !== sentTo) for (const listener of listeners) listener();
      generation = sentTo;
      const send = () => (sentTo === disk.generation ? effect() : Promise.reject(new Error('reset')));
      return this.call(`${disk.name}.${label}`, send, quoted);
    };
    const store = { onConnect: (listener) => listeners.push(listener), close: async () => {} };
    for (const method of ['read', 'runs', 'heads', 'logs', 'evidence', 'forks', 'audit'])
      store[method] = (argument) => call(method, () => disk.query(method, argument));
    for (const method of ['commit', 'repair']) {
      store[method] = (change) => {
        const notes = [...(change.heads?.values() ?? [])].map(({ note }) => note);
        return call(method, () => this.#write(disk, method, change), notes.join(''));
      };
    }
    return store;
  }

  async #write(disk, method, change) {
    const before = new Map(disk.heads);
    const header = await disk.write(method, change);
    const heads = [...(change.heads?.values() ?? [])];
    const parts = heads.map((head) => this.world.logs.describe(head));
    if (change.identity) parts.push(JSON.stringify({ ...change.identity, name: undefined, keys: undefined }));
    if (change.runs) parts.push(JSON.stringify(change.runs));
    const outcome = header ? `${header.latest?.run}:${header.latest?.count}` : 'loses the swap';
    this.world.say(`  ${this.name} ${disk.name}.${method} ${parts.join(' ')} -> ${outcome}`);
    if (header) for (const head of heads) this.world.promises.stored(before.get(head.origin), head);
    return header;
  }

  /** The effect and the reply are two events. A call that was sent before a crash still takes effect. */
  call(label, effect, quoted = '') {
    const { world } = this;
    return new Promise((resolve, reject) => {
      if (!this.isAlive) return;
      const fault = world.faultFor(this, label);
      // Like a database's, this error quotes what was being written.
      const fail = () => reject(new Error(`${label} failed ${quoted}`));
      const event = async () => {
        const reply =
          fault === 'failed calls'
            ? fail
            : await effect().then(
                (value) => () => resolve(value),
                () => fail,
              );
        world.scheduler.later(() => this.isAlive && (fault === 'lost replies' ? fail : reply)());
      };
      if (this.stallsAt && label.startsWith(this.stallsAt)) this.#stalled.push(event);
      else world.scheduler.later(event, /commit|repair|add/.test(label));
    });
  }

  #place(records) {
    const change = (method) => (text) =>
      this.call(`anchor.${method}`, async () => {
        const { state, progress, ledger } = JSON.parse(text);
        this.world.say(`  ${this.name} anchor.${method} ${JSON.stringify({ state, progress, ledger })}`);
        records[method](text);
        // Twins on one ledger can each remove the other's record, as the threat model says.
        if (records.size === 0 && !this.world.hasTwoStates)
          this.world.fail('anchor', `${this.name} has removed the last record`);
      });
    const list = () => this.call('anchor.list', async () => [...records]);
    return { name: 'the simulated token', list, add: change('add'), remove: change('delete') };
  }

  /** The ML-DSA key is there to sign subtrees. Its signatures are blank, since real ones would take most of the time. */
  #signers() {
    const entry = (algorithm, publicKey, make) => ({
      signer: {
        algorithm,
        publicKey,
        sign: (message) => this.call('signer.sign', async () => make(message)),
        close: async () => {},
      },
    });
    const ed25519 = entry('ed25519', KEY.publicKey, KEY.sign);
    if (!this.world.settings.subtrees) return [ed25519];
    return [ed25519, entry('ml-dsa-44', Buffer.alloc(1312), () => Buffer.alloc(2420))];
  }
}
