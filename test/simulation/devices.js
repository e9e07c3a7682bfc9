// Stands in for the drivers of SQLite, PKCS#11 and a mirror's folder, which load.js leaves out. All above them is real.
//
// A database is a real file that holds only the number of a disk, so the commands rename and delete it as they would.

import { createHash, createPrivateKey, createPublicKey, sign } from 'node:crypto';
import { existsSync, writeFileSync } from 'node:fs';
import { SignerError } from '../../signers/signer.ts';
import { CosignerError } from '../../src/errors.ts';
import { copyTables, inMemory } from '../../src/store/memory.ts';
import { current } from './scheduler.js';

const PKCS8_PREFIX = Buffer.from('302e020100300506032b657004220420', 'hex');
const keys = new Map();

/** An Ed25519 key that is the same for every seed. */
export function keyNamed(name) {
  if (keys.has(name)) return keys.get(name);
  const key = Buffer.concat([PKCS8_PREFIX, createHash('sha256').update(name).digest()]);
  const privateKey = createPrivateKey({ key, format: 'der', type: 'pkcs8' });
  const publicKey = createPublicKey(privateKey).export({ format: 'der', type: 'spki' }).subarray(-32);
  keys.set(name, { publicKey, sign: (message) => sign(null, Buffer.from(message), privateKey) });
  return keys.get(name);
}

/** The ML-DSA key is there to sign subtrees. Its signatures are blank, since real ones would take most of the time. */
const BLANK_KEY = { publicKey: Buffer.alloc(1312), sign: () => Buffer.alloc(2420) };

/** A real memory store's tables, with each state that they have been in. */
export class Disk {
  images = [];
  /** Grows when clients must connect again. */
  generation = 0;

  constructor(name, tables) {
    this.name = name;
    this.tables = copyTables(tables);
  }

  get header() {
    return this.tables.top.header;
  }
}

export function inSqlite(path, create = false) {
  const process = current;
  const { world } = process;
  let disk = world.diskAt(path) ?? (create && world.newDisk(path));
  if (!disk) throw new CosignerError('unavailable', `there is no state at ${path}`);
  let { generation } = disk;
  const listeners = [];
  const call = (method, effect, quoted) =>
    process.call(
      `${disk.name}.${method}`,
      async () => {
        const found = world.diskAt(path);
        if (!found) throw new Error(`${path} has been removed while in use`);
        if (found !== disk || found.generation !== generation) for (const listener of listeners) listener();
        [disk, generation] = [found, found.generation];
        return effect(disk).catch((error) => (world.promises.refused(error), Promise.reject(error)));
      },
      quoted,
    );
  const store = { path, onConnect: (listener) => listeners.push(listener), close: async () => {} };
  for (const method of ['read', 'heads', 'logs', 'evidence', 'forks'])
    store[method] = (argument) => call(method, ({ tables }) => inMemory(tables)[method](argument));
  store.snapshot = async (action) =>
    inMemory(await call('snapshot', async ({ tables }) => copyTables(tables))).snapshot(action);
  store.write = (...request) => {
    const notes = () => [...disk.tables.heads.values()].map(({ note }) => note).join('');
    const write = async () => {
      const before = copyTables(disk.tables);
      const isWritten = await inMemory(disk.tables).write(...request);
      if (disk.tables.top !== before.top) world.written(process, disk, before);
      return isWritten;
    };
    return call('write', write, notes);
  };
  return store;
}

function place(process, name) {
  const { world } = process;
  const call = (method, effect) =>
    process.call(`anchor.${method}`, async () => {
      if (world.deadTokens.has(name)) throw new Error(`${name} is dead`);
      if (!world.anchors.has(name)) world.anchors.set(name, new Set());
      return effect(world.anchors.get(name));
    });
  const change = (method) => (text) =>
    call(method, (records) => {
      records[method](text);
      world.promises.anchored(process, name, method, JSON.parse(text), records);
    });
  return { name, list: () => call('list', (all) => [...all]), add: change('add'), remove: change('delete') };
}

export function anchorFile(path) {
  const records = place(current, `the file ${path}`);
  const add = (text) => (existsSync(path) || writeFileSync(path, ''), records.add(text));
  return { ...records, add };
}

export const isPkcs11Signer = (signer) => 'readData' in signer;

export async function openPkcs11Signer({ uri, algorithm, generate }) {
  const process = current;
  const { tokenKeys, deadTokens } = process.world;
  const [, token] = /token=(\w+)/.exec(uri);
  const generated = !tokenKeys.has(uri);
  if (deadTokens.has(token)) throw new SignerError('unavailable', `${token} is dead`);
  if (generated && !generate) throw new SignerError('config', 'there is no such key');
  if (generated) tokenKeys.set(uri, algorithm === 'ed25519' ? keyNamed(`key ${tokenKeys.size}`) : BLANK_KEY);
  const key = tokenKeys.get(uri);
  const records = place(process, token);
  const ofAnchor = (use) => async (label, value) => (label.endsWith('anchor') ? use(`${value}`) : []);
  return {
    algorithm,
    generated,
    publicKey: key.publicKey,
    sign: (message) => process.call('signer.sign', async () => key.sign(message)),
    describe: async () => ({ module: 'simulated', token }),
    readData: ofAnchor(records.list),
    addData: ofAnchor(records.add),
    removeData: ofAnchor(records.remove),
    close: async () => {},
  };
}

export const folderStorage = () => current.world.storage(current);
