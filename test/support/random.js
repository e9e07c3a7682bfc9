import { createHash } from 'node:crypto';

export const SEED = Number(process.env.COSIGNER_SEED ?? 6962);

/** `random(n)` gives a whole number below `n`. One seed always gives one sequence. */
export function seededRandom(seed) {
  let [block, offset, count] = [Buffer.alloc(0), 0, 0];
  return (n) => {
    if (offset === block.length)
      [block, offset] = [
        createHash('shake128', { outputLength: 4096 }).update(`${seed} ${count++}`).digest(),
        0,
      ];
    offset += 4;
    return Math.floor((block.readUInt32BE(offset - 4) / 2 ** 32) * n);
  };
}
