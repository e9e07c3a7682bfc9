// The objects that the device stores. It has a limit on their number, and none on their size.

import { randomInt } from 'node:crypto';
import { ALL_DOMAINS, Refusal } from './wire.js';

const MAX_OBJECTS = 256;

export class Flash {
  /** How many objects have been stored or deleted. */
  writes = 0;
  objects = [];
  /** How often each type and ID has been used. */
  #sequences = new Map();

  /** An object shows only to a session that shares a domain with it. */
  get(type, id, domains = ALL_DOMAINS) {
    const object = this.#find(type, id);
    if (!(object?.domains & domains)) throw new Refusal('objectNotFound');
    return object;
  }

  /** Gives the object's ID, which the device picks if it is 0. */
  put({ type, id, ...rest }) {
    if (this.objects.length >= MAX_OBJECTS) throw new Refusal('storageFailed');
    if (this.#find(type, id)) throw new Refusal('objectExists');
    while (id === 0 || this.#find(type, id)) id = randomInt(1, 0xffff);
    const sequence = this.#sequences.get(`${type} ${id}`) ?? 0;
    this.#sequences.set(`${type} ${id}`, (sequence + 1) % 256);
    this.objects.push({ type, id, sequence, delegated: 0n, domains: ALL_DOMAINS, ...rest });
    this.writes++;
    return id;
  }

  delete(object) {
    this.objects = this.objects.filter((other) => other !== object);
    this.writes++;
  }

  #find(type, id) {
    return this.objects.find((object) => object.type === type && object.id === id);
  }
}
