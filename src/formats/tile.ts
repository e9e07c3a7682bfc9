// This file computes where c2sp.org/tlog-tiles stores a tree's hashes. A full tile holds 256 hashes, at
// `tile/LEVEL/INDEX`, and a partial one adds `.p/WIDTH`. The index is written in groups of three digits, so
// 1234067 is `x001/x234/067`.

export const TILE_HEIGHT = 8n;
export const TILE_WIDTH = 256;

export interface Tile {
  readonly level: bigint;
  readonly index: bigint;
  /** How many hashes it holds. */
  readonly width: number;
}

/** The tile of this level and index in a tree of `size` leaves. */
export function tileIn(size: bigint, level: bigint, index: bigint): Tile {
  const remaining = (size >> (level * TILE_HEIGHT)) - (index << TILE_HEIGHT);
  return { level, index, width: Math.min(TILE_WIDTH, Number(remaining)) };
}

export function tilePath({ level, index, width }: Tile): string {
  const digits = String(index);
  const elements = digits.padStart(3 * Math.ceil(digits.length / 3), '0').replace(/...(?=.)/g, 'x$&/');
  return `tile/${level}/${elements}${width < TILE_WIDTH ? `.p/${width}` : ''}`;
}
