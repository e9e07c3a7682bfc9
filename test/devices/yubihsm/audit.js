// The audit log, with every command logged. Its entries have a number and a command, and zeros for the rest.

import { COMMANDS, Refusal, uint } from './wire.js';

export const LOG_ENTRIES = 62;
const ENTRY_BYTES = 32;
/** These work on a full log, or nobody could empty it. */
const ALWAYS_ALLOWED = [
  'getDeviceInfo',
  'createSession',
  'authenticateSession',
  'closeSession',
  'getLogEntries',
  'setLogIndex',
];

export class AuditLog {
  /** The option force-audit: a full log refuses commands, and does not drop its oldest entry. */
  forced = false;
  unread = [];
  #number = 0;

  record(name) {
    if (this.forced && this.unread.length >= LOG_ENTRIES) {
      if (ALWAYS_ALLOWED.includes(name)) return;
      throw new Refusal('logFull');
    }
    const command = Number(Object.keys(COMMANDS).find((code) => COMMANDS[code] === name) ?? 0);
    this.#number = (this.#number + 1) % 0x10000;
    this.unread = [...this.unread, { number: this.#number, command }].slice(-LOG_ENTRIES);
  }

  read() {
    const entries = this.unread.map(({ number, command }) =>
      Buffer.concat([uint(number, 2), uint(command, 1)], ENTRY_BYTES),
    );
    return Buffer.concat([uint(entries.length, 5), ...entries]);
  }

  markRead(last) {
    this.unread = this.unread.slice(this.unread.findIndex(({ number }) => number === last) + 1);
  }
}
