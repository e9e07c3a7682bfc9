// The machines of one seed: a folder with configs, disks, tokens, two instances, and the tasks that are under way.

import { existsSync, mkdtempSync, readFileSync, realpathSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import { seededRandom } from '../support/random.js';
import { Disk } from './devices.js';
import { LOG_ENTRIES, Logs, NAME } from './logs.js';
import { Process } from './process.js';
import { copyTables, explain, loadConfig, openEngine } from './product.js';
import { Promises } from './promises.js';
import { current, Scheduler } from './scheduler.js';

const MAX_STEPS = 100_000;

/** A config as it is now, and the disks that are at its paths whenever they are asked for. */
class Site {
  constructor(world, file) {
    const text = readFileSync(file, 'utf8');
    Object.assign(this, { world, file, text, config: JSON.parse(text) });
  }

  get state() {
    return this.world.diskAt(this.config.state);
  }

  get ledger() {
    return this.config.ledger === 'none' ? undefined : this.world.diskAt(this.config.ledger);
  }

  get hasAnchor() {
    return this.config.anchor.backend !== 'none';
  }
}

/** Ends a story at the first promise that is broken. */
class Broken extends Error {}

export class World {
  trace = [];
  figures = {};
  failure;
  /** The records in each place of the anchor. */
  anchors = new Map();
  tokenKeys = new Map();
  deadTokens = new Set();
  instances = [];
  tasks = new Set();
  logs = new Logs();
  promises = new Promises(this);
  /** While it is set, no call fails and no process crashes. */
  isCalm = true;
  /** Whether only faults have happened that the service must get over by itself. */
  mustHeal = true;
  /** The operator's procedure that has begun and not yet succeeded. */
  procedure;
  /** Configs that a procedure has replaced, each with the state as it was before. */
  formerSites = [];
  /** The processes that were at work when the state went back, and still are. */
  metRollback = new Set();
  #disks = new Map();
  #serial = 0;

  constructor(seed) {
    this.seed = seed;
    this.random = seededRandom(seed);
    this.scheduler = new Scheduler(this.random);
  }

  /** Runs a story in a folder of its own, and gives its result. */
  async tell(name, settings, story) {
    const { TMPDIR } = process.env;
    this.folder = process.env.TMPDIR = realpathSync(mkdtempSync(join(tmpdir(), 'cosigner-seed-')));
    this.settings = settings;
    this.say(`${name}: ${JSON.stringify(settings)}`);
    const print = (text) => (this.say(`  ${current.name} says: ${String(text).trim().slice(0, 200)}`), true);
    try {
      await this.scheduler.control(print, story);
    } catch (error) {
      this.fail('unexpected error', error.stack);
    } finally {
      if (TMPDIR === undefined) delete process.env.TMPDIR;
      else process.env.TMPDIR = TMPDIR;
      rmSync(this.folder, { recursive: true });
    }
    this.count('scheduled events', this.scheduler.steps);
    const { seed, failure, figures, trace } = this;
    return { seed, failure, figures, trace };
  }

  pick(list) {
    return list[this.random(list.length)];
  }

  named(word) {
    return `${word}${++this.#serial}`;
  }

  path(word) {
    return join(this.folder, this.named(word));
  }

  newKey(token = this.named('token'), algorithm = 'ed25519') {
    const uri = `pkcs11:token=${token};object=${this.named('key')}?module-path=/simulated.so`;
    return { backend: 'pkcs11', algorithm, uri };
  }

  firstConfig() {
    const { ledger, anchor, everySeconds, keep, subtrees } = this.settings;
    return {
      name: NAME,
      keys: [this.newKey('token0'), ...(subtrees ? [this.newKey('token0', 'ml-dsa-44')] : [])],
      state: this.path('state'),
      ledger: ledger ? this.path('ledger') : 'none',
      anchor: { backend: anchor, path: anchor === 'file' ? this.path('anchor') : undefined, everySeconds },
      journal: { keep },
      logs: LOG_ENTRIES,
    };
  }

  /** The operator's config. */
  get site() {
    return new Site(this, join(this.folder, 'config.json'));
  }

  newSite(config, file = this.path('config')) {
    writeFileSync(file, JSON.stringify(config, null, 2));
    return new Site(this, file);
  }

  editConfig(changes, config = this.site.config) {
    this.newSite({ ...config, ...changes }, join(this.folder, 'config.json'));
  }

  diskAt(path) {
    return existsSync(path) ? this.#disks.get(readFileSync(path, 'utf8')) : undefined;
  }

  newDisk(path, tables) {
    const disk = new Disk(this.named(/^[a-z]+/.exec(basename(path))[0] + 'Disk'), tables);
    this.#disks.set(disk.name, disk);
    writeFileSync(path, disk.name);
    return disk;
  }

  /** Puts a copy of these tables at a new path, and gives that. */
  copyOf(word, tables) {
    const path = this.path(word);
    this.newDisk(path, tables).images.push(copyTables(tables));
    return path;
  }

  written(process, disk, before) {
    disk.images.push(copyTables(disk.tables));
    const added = [...disk.tables.entries.values()].filter(
      ({ index, hash }) => before.entries.get(index)?.hash !== hash,
    );
    const words = added.slice(-4).map(({ index, kind, tree }) => {
      return `${index} ${kind}${tree ? ` ${this.logs.find(tree)?.name}` : ''}`;
    });
    this.say(`  ${process.name} writes ${disk.name}: ${added.length > 4 ? '…, ' : ''}${words.join(', ')}`);
    this.promises.written(process, disk, before, added);
  }

  process(role, site = this.site) {
    return new Process(this, this.named(role), site);
  }

  say(line) {
    if (!this.failure) this.trace.push(line.replaceAll(`${this.folder}/`, ''));
  }

  count(figure, amount = 1) {
    this.figures[figure] = (this.figures[figure] ?? 0) + amount;
  }

  fail(kind, detail) {
    this.failure ??= { kind, detail };
  }

  expect(isKept, kind, detail) {
    if (!isKept) this.fail(kind, detail);
  }

  faultFor(process, label) {
    if (process.unreachable && label.startsWith(process.unreachable)) return 'failed calls';
    if (this.isCalm || this.random(1000) >= this.settings.faultsPerThousand) return undefined;
    const fault = this.pick(['crashes', 'failed calls', 'failed calls', 'lost replies', 'lost replies']);
    this.say(`  ${process.name} ${label}: ${fault}`);
    if (fault === 'crashes') this.crash(process);
    else this.count(fault);
    return fault;
  }

  crash(process) {
    if (!process?.isAlive) return;
    this.count('crashes');
    this.say(`${process.name} is killed`);
    this.#end(process);
  }

  crashAll() {
    for (const process of this.instances) this.crash(process);
  }

  #end(process) {
    process.isAlive = false;
    for (const task of this.tasks) if (task.process === process) this.tasks.delete(task);
  }

  /** Begins a task. It gets `isDone` if it succeeds, and `error` if it is refused. */
  begin(process, label, action, fields = {}) {
    const task = { process, label, ...fields };
    if (process.isAlive) this.tasks.add(task);
    this.say(`${process.name} begins: ${label}`);
    const run = async () => {
      try {
        await action();
        task.isDone = true;
        this.say(`${process.name} has done: ${label}`);
      } catch (error) {
        task.error = error;
        this.promises.refused(error);
        const reason = explain(error).replaceAll(`${this.folder}/`, '').slice(0, 160).split('\n')[0];
        this.say(`${process.name} refuses: ${label}: ${reason}`);
      }
      this.tasks.delete(task);
      if (task.isLast || (task.isStart && task.error)) this.#end(process);
    };
    this.scheduler.later(process, () => process.isAlive && void run());
    return task;
  }

  /** Starts an instance in one of the two slots, in place of the one that is there. */
  start(slot, site = (slot === 1 && this.twin) || this.site) {
    this.crash(this.instances[slot]);
    const process = (this.instances[slot] = this.process('instance', site));
    const config = loadConfig(site.file);
    const onAlarm = ({ kind }) => this.count(`alarms: ${kind}`);
    const label = `start on ${site.state?.name} and ${site.ledger?.name}`;
    return this.begin(process, label, () => this.open(process, config, { onAlarm }), { isStart: true });
  }

  async open(process, config, options) {
    process.engine = await openEngine(config, options);
  }

  get serving() {
    return this.instances.filter((process) => process?.isAlive && process.engine);
  }

  async run(steps) {
    while (steps-- > 0 && !this.failure && !this.scheduler.isIdle) {
      const process = await this.scheduler.step();
      if (this.metRollback.has(process) && !this.scheduler.isBusy(process) && !process.isStalled)
        this.metRollback.delete(process);
    }
    if (this.failure) throw new Broken();
  }

  /** Lets everything that is under way finish, but for what has been stalled. Gives its argument, which is a task. */
  async settle(result) {
    await this.run(MAX_STEPS);
    const task = [...this.tasks].find(({ process }) => !process.isStalled);
    if (task || !this.scheduler.isIdle)
      this.fail('liveness', `${task?.label ?? 'background work'} never ends`);
    return result;
  }

  /** Runs `action` while nothing else is under way and nothing fails. */
  async calmly(action) {
    await this.settle();
    const { isCalm } = this;
    this.isCalm = true;
    const result = await this.settle(await action());
    this.isCalm = isCalm;
    return result;
  }
}
