// Declares the --tiles option, and reads a checkpoint from a file, standard input or the log's tiles.

import { openTiles, type Tiles } from '../client/tiles.ts';
import { signedText } from '../formats/text.ts';
import { value } from './command.ts';
import { readInput } from './io.ts';

export const tilesOption = value('The tlog-tiles folder or URL of the log, from which proofs are built');

/** With tiles and no file, this reads the log's own checkpoint. `-` always reads standard input. */
export async function readCheckpoint(
  file: string | undefined,
  location: string | undefined,
): Promise<{ text: string; tiles: Tiles | undefined }> {
  const tiles = location === undefined ? undefined : openTiles(location);
  const text =
    tiles && file === undefined ? await tiles.checkpoint() : signedText(await readInput(file), 'the input');
  return { text, tiles };
}
