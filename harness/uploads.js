// A log with its entries, and the bodies that it sends to a mirror. The tests and the benchmark share it.

import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { bundlePath } from '../dist/src/formats/tile.js';
import { memoryLog } from '../dist/src/testing.js';

const uint = (bytes, value) =>
  Buffer.from(
    BigInt(value)
      .toString(16)
      .padStart(2 * bytes, '0'),
    'hex',
  );
const withLength = (bytes) => Buffer.concat([uint(2, bytes.length), bytes]);

export function uploadHeader(origin, start, end, { lengthBytes = 1, ticket = '' } = {}) {
  const name = Buffer.from(origin);
  const parts = [
    uint(lengthBytes, name.length),
    name,
    uint(8, start),
    uint(8, end),
    withLength(Buffer.from(ticket)),
  ];
  return Buffer.concat(parts);
}

/** A tree of `size` entries. `entryAt(index)` gives each, and must always give the same. Sizes are numbers. */
export function uploadLog(
  origin,
  size,
  entryAt = (index) => `entry ${index}`,
  from = memoryLog(origin, origin),
) {
  const tree = from.fork();
  for (let index = Number(tree.size); index < size; index++) tree.append(entryAt(index));
  const entries = (start, end) =>
    Buffer.concat(Array.from({ length: end - start }, (_, i) => withLength(Buffer.from(entryAt(start + i)))));

  /** The package that starts at this entry. */
  function packageAt(start) {
    const first = start - (start % 256);
    const end = Math.min(first + 256, size);
    const proof = tree.proof(BigInt(first), BigInt(end));
    return Buffer.concat([entries(start, end), uint(1, proof.length), ...proof]);
  }

  return {
    ...{ origin, size, tree, vkey: tree.vkey, entries, packageAt },
    /** The same log at a larger size. Another `next` makes a fork. */
    grown: (larger, next = entryAt) =>
      uploadLog(origin, larger, (i) => (i < size ? entryAt(i) : next(i)), tree),
    /** An add-checkpoint body. */
    request: (oldSize = 0) => tree.request(BigInt(oldSize)),
    /** An add-entries body, with all packages from `start` or with the first few. */
    upload(start = 0, { packages = Infinity, ...options } = {}) {
      const parts = [uploadHeader(origin, start, size, options)];
      for (let at = start; at < size && parts.length <= packages; at += 256 - (at % 256))
        parts.push(packageAt(at));
      return Buffer.concat(parts);
    },
    /** Writes the checkpoint, the tiles and the entry bundles. */
    writeTiles(folder) {
      tree.writeTiles(folder);
      for (let start = 0; start < size; start += 256) {
        const width = Math.min(256, size - start);
        const path = join(folder, bundlePath({ level: 0n, index: BigInt(start / 256), width }));
        mkdirSync(dirname(path), { recursive: true });
        writeFileSync(path, entries(start, start + width));
      }
    },
  };
}
