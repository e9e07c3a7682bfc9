// This file computes where c2sp.org/tlog-tiles stores a tree's hashes. A full tile holds 256 hashes, at
// `tile/LEVEL/INDEX`, and a partial one adds `.p/WIDTH`. The index is written in groups of three digits, so
// 1234067 is `x001/x234/067`. The Go checksum database has the same tiles under other paths.

export const TILE_HEIGHT = 8n;
export const TILE_WIDTH = 256;

/** Where a log keeps its checkpoint, and the folder of its tiles. */
export interface Layout {
  readonly checkpoint: string;
  readonly tiles: string;
}

export const TLOG_TILES: Layout = { checkpoint: 'checkpoint', tiles: 'tile' };
/** The layout of golang.org/x/mod/sumdb, whose paths also name the tiles' height. */
export const SUMDB: Layout = { checkpoint: 'latest', tiles: `tile/${TILE_HEIGHT}` };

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

export function tilePath({ level, index, width }: Tile, layout = TLOG_TILES): string {
  const digits = String(index);
  const elements = digits.padStart(3 * Math.ceil(digits.length / 3), '0').replace(/...(?=.)/g, 'x$&/');
  return `${layout.tiles}/${level}/${elements}${width < TILE_WIDTH ? `.p/${width}` : ''}`;
}

/** The path of the entry bundle whose hashes this tile of level 0 holds. */
export function bundlePath(tile: Tile): string {
  return tilePath(tile).replace('tile/0/', 'tile/entries/');
}
