// One process, an instance or a command. Its every call goes through the scheduler, and may fail.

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

  /** The site is its config, as that was when it started. */
  constructor(world, name, site) {
    Object.assign(this, { world, name, site });
  }

  get isStalled() {
    return this.#stalled.length > 0;
  }

  wake() {
    this.stallsAt = undefined;
    for (const event of this.#stalled.splice(0)) this.world.scheduler.later(this, event);
  }

  /** The effect and the reply are two events. A call that was sent before a crash still takes effect. */
  call(label, effect, quoted = () => '') {
    const { world } = this;
    return new Promise((resolve, reject) => {
      if (!this.isAlive) return;
      const fault = world.faultFor(this, label);
      // Like a database's, this error quotes a row.
      const fail = () => reject(new Error(`${label} failed ${quoted()}`));
      const event = async () => {
        const reply =
          fault === 'failed calls'
            ? fail
            : await effect().then(
                (value) => () => resolve(value),
                (error) => () => reject(error),
              );
        world.scheduler.later(this, () => this.isAlive && (fault === 'lost replies' ? fail : reply)());
      };
      if (this.stallsAt && label.startsWith(this.stallsAt)) this.#stalled.push(event);
      else world.scheduler.later(this, event, /write|add/.test(label));
    });
  }
}
