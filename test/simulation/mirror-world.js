// The machines of a mirror: two instances on one storage, a log that signs any branch, and the mirror's promises.

import { uploadLog } from '../../harness/uploads.js';
import { openMirror, originHash, unavailable } from './product.js';
import { World } from './world.js';

export const ORIGIN = 'ca.example';
const FOLDER = originHash(ORIGIN);

/** Each branch adds entries that no other has, so a tree is known by the chain of those that it grew from. */
const isPrefix = (a, b) => b !== undefined && (a === b || isPrefix(a, b.parent));

class Branches {
  all = [Object.assign(uploadLog(ORIGIN, 0), { name: 'the empty tree', files: new Map() })];

  grow(parent, count) {
    const serial = this.all.length;
    const log = parent.grown(parent.size + count, (index) => `${serial} ${index}`);
    Object.assign(log, { parent, name: `tree ${serial} of size ${log.size}`, files: filesOf(log) });
    this.all.push(log);
    return log;
  }

  find({ root }) {
    return this.all.find((log) =>
      Buffer.from((log.root ??= log.tree.hash(0n, BigInt(log.size)))).equals(root),
    );
  }

  isPrefix = isPrefix;
}

/** The bundles and tiles of a tree of less than 65,536 entries, without the product's tile builder. */
function filesOf({ size, tree, entries }) {
  const files = new Map();
  const path = (kind, index, width) =>
    `${FOLDER}/tile/${kind}/${String(index).padStart(3, '0')}${width < 256 ? `.p/${width}` : ''}`;
  const hashes = (start, count, step) =>
    Buffer.concat(
      Array.from({ length: count }, (_, i) =>
        tree.hash(BigInt(start + i * step), BigInt(start + (i + 1) * step)),
      ),
    );
  for (let start = 0; start < size; start += 256) {
    const width = Math.min(256, size - start);
    files.set(
      path('entries', start / 256, width),
      once(() => entries(start, start + width)),
    );
    files.set(
      path(0, start / 256, width),
      once(() => hashes(start, width, 1)),
    );
  }
  if (size >= 256)
    files.set(
      path(1, 0, size >> 8),
      once(() => hashes(0, size >> 8, 256)),
    );
  return files;
}

function once(make) {
  let value;
  return () => (value ??= make());
}

export class MirrorWorld extends World {
  logs = new Branches();
  /** The storage. */
  files = new Map();
  /** The trees whose cosignatures have left. */
  signed = new Set();
  /** Counts the times that the storage has lost something. */
  losses = 0;
  /** Is set while the storage has damage that no check has yet reported. */
  hasUnknownDamage = false;

  firstConfig() {
    return {
      ...super.firstConfig(),
      logs: [{ keys: [this.logs.all[0].vkey] }],
      mirror: { storage: 'tiles' },
    };
  }

  async open(process, config, options) {
    process.mirror = await openMirror(config, options);
    process.engine = process.mirror.engine;
  }

  /** The newest tree that either copy has taken, as pending or as signed. */
  get pending() {
    const trees = [this.site.state, this.site.ledger]
      .flatMap(({ tables }) => [...tables.heads.values()])
      .map((head) => this.logs.find(head));
    return trees.reduce((a, b) => (b.size > a.size ? b : a), this.logs.all[0]);
  }

  /** The first file of this tree that a reader would not get. */
  lacking({ files }) {
    const isServed = ([path, expected]) =>
      this.files.has(path)
        ? this.files.get(path).equals(expected())
        : this.files
            .get(path.replace(/\.p\/\d+$/, ''))
            ?.subarray(0, expected().length)
            .equals(expected());
    return [...files].find((file) => !isServed(file))?.[0].slice(FOLDER.length + 1);
  }

  /** Gives the function that judges a cosignature for a request which begins now. */
  judge() {
    const { losses, hasUnknownDamage } = this;
    return (log, note) => {
      this.count('cosignatures');
      const other = [...this.signed].find((each) => !isPrefix(each, log) && !isPrefix(log, each));
      if (other) this.fail('fork', `both ${other.name} and ${log.name} were signed`);
      this.signed.add(log);
      this.promises.durable(log, note);
      const lacking = losses === this.losses && !hasUnknownDamage && this.lacking(log);
      if (lacking) this.fail('not whole', `${log.name} was signed without ${lacking}`);
    };
  }

  storage(process) {
    const call = (label, effect) =>
      process
        .call(`storage.${label}`, async () => effect())
        .catch((error) => Promise.reject(unavailable(error)));
    const list = (folder) =>
      [...this.files.keys()]
        .filter((path) => path.startsWith(`${folder}/`))
        .map((path) => path.slice(folder.length + 1));
    const put = (files) => {
      const isCutShort =
        this.cutsNextWrite || (!this.isCalm && this.random(1000) < this.settings.faultsPerThousand);
      this.cutsNextWrite = false;
      for (const [path, bytes] of files)
        if (!isCutShort || this.random(2)) this.#write(process, path, Buffer.from(bytes));
      if (!isCutShort) return;
      this.count('writes cut short');
      throw new Error('the disk is full');
    };
    return {
      name: 'the simulated storage',
      get: (path) => call('get', () => this.files.get(path)),
      list: (folder) => call('list', () => list(folder)),
      // The scheduler stalls a call with this label more often, as it does other writes.
      put: (files) => call('add', () => put(files)),
      remove: (folder, names) =>
        call('remove', () => names.forEach((name) => this.files.delete(`${folder}/${name}`))),
    };
  }

  #write(process, path, bytes) {
    this.say(`  ${process.name} writes ${path.replace(`${FOLDER}/`, '')}`);
    this.files.set(path, bytes);
    if (!path.includes('/tile/')) return;
    const { files } = this.pending;
    const full = path.replace(/\.p\/\d+$/, '');
    const own = [...files].find(([other]) => other === full || other.startsWith(`${full}.p/`));
    if (!own?.[1]().subarray(0, bytes.length).equals(bytes))
      this.fail('unproven', `${path} is not of the pending ${this.pending.name}`);
  }
}
