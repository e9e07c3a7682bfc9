// The machines of one seed: disks, a token, two instances, and the tasks that are under way.

import { seededRandom } from '../support/random.js';
import { Disk } from './disk.js';
import { ENTRIES, Logs } from './logs.js';
import { Process } from './process.js';
import { Engine, explain } from './product.js';
import { Promises } from './promises.js';
import { Scheduler } from './scheduler.js';

const MAX_STEPS = 100_000;

export class World {
  trace = [];
  figures = {};
  /** The first promise that was broken. */
  failure;
  /** The anchor's records. */
  records = new Set();
  instances = [];
  tasks = new Set();
  logs = new Logs();
  promises = new Promises(this);
  clockAhead = 0;
  /** While it is set, no call fails and no process crashes. */
  isCalm = true;
  /** Whether only faults have happened that the service must get over by itself. */
  mustHeal = true;
  /** The logs that were being written while the state went back. */
  mayConflict = new Set();
  /** The operator's procedure that has begun and not yet succeeded. */
  procedure;
  /** Sites that a procedure has replaced, with their state as it was before. */
  formerSites = [];
  #serial = 0;

  constructor(seed, chooseSettings) {
    this.random = seededRandom(seed);
    this.scheduler = new Scheduler(this.random);
    this.settings = chooseSettings(this);
    this.site = { state: this.disk('state'), ledger: this.settings.ledger ? this.disk('ledger') : undefined };
  }

  pick(list) {
    return list[this.random(list.length)];
  }

  disk(role, changes) {
    return new Disk(`${role}${++this.#serial}`, changes);
  }

  process(role, site = this.site) {
    return new Process(this, `${role}${++this.#serial}`, site);
  }

  say(line) {
    if (!this.failure) this.trace.push(line);
  }

  count(figure, amount = 1) {
    this.figures[figure] = (this.figures[figure] ?? 0) + amount;
  }

  fail(kind, detail) {
    this.failure ??= { kind, detail };
  }

  faultFor(process, label) {
    if (process.unreachable && label.startsWith(process.unreachable)) return 'failed calls';
    if (this.isCalm || this.random(1000) >= this.settings.faultsPerThousand) return undefined;
    const fault = this.pick(['crashes', 'failed calls', 'failed calls', 'lost replies', 'lost replies']);
    if (fault === 'crashes') this.crash(process);
    else this.count(fault);
    this.say(`  ${process.name} ${label}: ${fault}`);
    return fault;
  }

  crash(process) {
    if (!process?.isAlive) return;
    this.count('crashes');
    this.say(`${process.name} is killed`);
    this.#end(process);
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
    action()
      .then(
        () => {
          task.isDone = true;
          this.say(`${process.name} has done: ${label}`);
        },
        (error) => {
          task.error = error;
          this.promises.refused(error);
          this.say(`${process.name} refuses: ${label}: ${explain(error).slice(0, 110).split('\n')[0]}`);
        },
      )
      .finally(() => {
        this.tasks.delete(task);
        if (task.isLast || (task.isStart && task.error)) this.#end(process);
      });
    return task;
  }

  /** Starts an instance in one of the two slots, in place of the one that is there. */
  start(slot, site = (slot === 1 && this.twin) || this.site) {
    this.crash(this.instances[slot]);
    const process = (this.instances[slot] = this.process('instance', site));
    const open = () => this.open(process);
    return this.begin(process, `start on ${site.state.name} and ${site.ledger?.name}`, open, {
      isStart: true,
    });
  }

  async open(process) {
    const { keys, state, anchor, clock } = process;
    process.engine = await Engine.open({ keys, state, anchor, clock, logs: ENTRIES });
  }

  get serving() {
    return this.instances.filter((process) => process?.isAlive && process.engine);
  }

  async run(steps) {
    while (steps-- > 0 && !this.failure && (await this.scheduler.step()));
  }

  /** Lets everything that is under way finish. */
  async settle() {
    await this.run(MAX_STEPS);
    const [task] = this.tasks;
    if (task || !this.scheduler.isIdle)
      this.fail('liveness', `${task?.label ?? 'background work'} never ends`);
  }

  /** Runs `action` while nothing else is under way and nothing fails. */
  async calmly(action) {
    await this.settle();
    const { isCalm } = this;
    this.isCalm = true;
    const result = await action();
    await this.settle();
    this.isCalm = isCalm;
    return result;
  }
}
