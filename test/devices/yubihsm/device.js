// A simulated YubiHSM 2: its sessions, and the counters that tests read.

import { AuditLog, LOG_ENTRIES } from './audit.js';
import { objectCommands } from './commands.js';
import { Flash } from './flash.js';
import { Channel, passwordKeys } from './scp03.js';
import { ALGORITHM, answer, CAPABILITIES, mask, Refusal, TYPE, uint } from './wire.js';

export const SERIAL = 12345678;
const FIRMWARE = [2, 4, 0];
const EVERY_CAPABILITY = 2n ** 64n - 1n;
const MAX_SESSIONS = 16;
const IDLE_MS = 30_000;
const NOTHING = Buffer.alloc(0);

export class Device {
  flash = new Flash();
  audit = new AuditLog();
  /** The name of each command so far. A session message counts as the command inside it. */
  commands = [];
  /** It is called with each command's name, before the command is carried out. */
  onCommand = () => {};
  #objectCommands;
  #algorithms;
  #sessions = new Map();
  #skippedMs = 0;

  /** It starts with the factory's authentication key. `ed25519: false` switches that algorithm off. */
  constructor({ signMs = 120, ed25519 = true } = {}) {
    this.#objectCommands = objectCommands(this.flash, this.audit, { signMs, ed25519 });
    this.#algorithms = Object.values(ALGORITHM).filter((number) => ed25519 || number !== ALGORITHM.ed25519);
    this.setAuthenticationKey(1, 'password');
    Object.assign(this.flash.objects[0], { capabilities: EVERY_CAPABILITY, delegated: EVERY_CAPABILITY });
  }

  /** Open sessions keep the capabilities that they started with. */
  setAuthenticationKey(id, password, capabilities = CAPABILITIES, delegated = capabilities) {
    const type = TYPE.authenticationKey;
    const old = this.flash.objects.find((object) => object.type === type && object.id === id);
    if (old) this.flash.delete(old);
    this.flash.put({
      type,
      id,
      algorithm: ALGORITHM.authentication,
      label: Buffer.alloc(40),
      value: passwordKeys(password),
      capabilities: mask(capabilities),
      delegated: mask(delegated),
    });
  }

  /** Moves the device's clock forward. */
  idle(ms) {
    this.#skippedMs += ms;
  }

  get openSessions() {
    this.#expire();
    return this.#sessions.size;
  }

  /** Answers one message. The caller waits for the answer before it sends the next. */
  receive(message) {
    this.#expire();
    return answer(message, async (name, data) => {
      if (name === 'sessionMessage') return this.#inSession(data[0], message);
      this.#count(name);
      if (name === 'createSession') return this.#createSession(data);
      if (name === 'authenticateSession') {
        await this.#using(data[0], false, ({ channel }) => channel.authenticate(message));
        return NOTHING;
      }
      if (name !== 'getDeviceInfo') throw new Refusal('invalidCommand');
      const rest = Buffer.of(LOG_ENTRIES, this.audit.unread.length, ...this.#algorithms);
      return Buffer.concat([Buffer.from(FIRMWARE), uint(SERIAL, 4), rest]);
    });
  }

  #createSession(data) {
    const login = this.flash.get(TYPE.authenticationKey, data.readUInt16BE());
    const id = [...Array(MAX_SESSIONS).keys()].find((free) => !this.#sessions.has(free));
    if (id === undefined) throw new Refusal('sessionsFull');
    const channel = new Channel(id, login.value, data.subarray(2));
    this.#sessions.set(id, { channel, login, usedAt: this.#now() });
    return channel.greeting;
  }

  #inSession(id, message) {
    const perform = (login) => (name, data) => {
      this.#count(name);
      if (name in this.#objectCommands) return this.#objectCommands[name](data, login);
      if (name !== 'closeSession') throw new Refusal('invalidCommand');
      this.#sessions.delete(id);
      return NOTHING;
    };
    return this.#using(id, true, ({ channel, login }) =>
      channel.exchange(message, (inner) => answer(inner, perform(login))),
    );
  }

  /** A failed login ends its session. A message with a wrong MAC leaves the session to its owner. */
  async #using(id, authenticated, action) {
    const session = this.#sessions.get(id);
    if (session?.channel.authenticated !== authenticated) throw new Refusal('invalidSession');
    try {
      const result = await action(session);
      session.usedAt = this.#now();
      return result;
    } finally {
      if (!session.channel.authenticated) this.#sessions.delete(id);
    }
  }

  #count(name) {
    this.commands.push(name);
    this.onCommand(name);
    this.audit.record(name);
  }

  #expire() {
    for (const [id, { usedAt }] of this.#sessions)
      if (this.#now() - usedAt >= IDLE_MS) this.#sessions.delete(id);
  }

  #now() {
    return performance.now() + this.#skippedMs;
  }
}
