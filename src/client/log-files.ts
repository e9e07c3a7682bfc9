// This file finds a tiled log's checkpoint and tiles in a folder or at a URL, in whichever layout the log has.

import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { CosignerError, explain, misconfigured } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { MAX_INPUT_BYTES } from '../formats/text.ts';
import { type Layout, SUMDB, TLOG_TILES } from '../formats/tile.ts';
import { type Deadline, withDeadline } from './deadline.ts';
import { type Answer, below, describeAnswer, httpUrl, isUrl } from './http.ts';
import { getWithRetries } from './retry.ts';

/** Gives the first file that the log has among `pathsIn(layout)`. An error calls it `name`, or by its path. */
export type FindFile = (
  pathsIn: (layout: Layout) => readonly string[],
  deadline: Deadline,
  name?: string,
) => Promise<{ path: string; bytes: Buffer }>;

/** Gives a file's bytes, or the answer of a server that may have the file under another path. */
type Read = (path: string, deadline: Deadline) => Promise<Buffer | Answer | undefined>;

interface Miss {
  readonly path: string;
  readonly answer: Answer | undefined;
}

/** Object stores answer 403 for a missing file, and logs answer 400 for a path of the other layout. */
const TRY_ELSEWHERE = [400, 403, 404, 410];

export function openLogFiles(
  location: string,
  limit = MAX_INPUT_BYTES,
  layouts = [TLOG_TILES, SUMDB],
): FindFile {
  const read = isUrl(location) ? urlReader(httpUrl(location).href, limit) : folderReader(location, limit);
  return async (pathsIn, deadline, name) => {
    const tried: Miss[][] = [];
    for (const layout of layouts) {
      const misses: Miss[] = [];
      for (const path of pathsIn(layout)) {
        const result = await read(path, deadline);
        if (Buffer.isBuffer(result)) {
          // The layout that last had a file is tried first.
          layouts = [...new Set([layout, ...layouts])];
          return { path, bytes: result };
        }
        misses.push({ path, answer: result });
      }
      tried.push(misses);
    }
    throw new CosignerError('unavailable', describeMisses(location, tried, name));
  };
}

/** `url` is that of a checkpoint, or the prefix of a tiled log. */
export function fetchCheckpoint(url: string): Promise<Buffer> {
  return withDeadline(async (deadline) => {
    const direct = await getWithRetries(httpUrl(url).href, MAX_INPUT_BYTES, deadline).catch(() => undefined);
    if (direct?.status === 200 && direct.body.includes('\n\n— ')) return direct.body;
    return (await openLogFiles(url)((layout) => [layout.checkpoint], deadline, 'a checkpoint')).bytes;
  });
}

/** Reports on the first layout whose paths the server understood. */
function describeMisses(location: string, tried: readonly Miss[][], name: string | undefined): string {
  const misses = tried.find((each) => each.some(({ answer }) => answer?.status !== 400)) ?? tried.flat();
  const { path, answer } = (misses.find((miss) => miss.answer?.status === 403) ?? misses[0]) as Miss;
  if (answer?.status === 403)
    return `access to ${below(location, path)} was refused: ${describeAnswer(answer)}`;
  if (answer?.status === 400) return `cannot read ${below(location, path)}: ${describeAnswer(answer)}`;
  return `${location} does not have ${name ?? path}`;
}

function folderReader(folder: string, limit: number): Read {
  if (folder === '' || !existsSync(`${folder}/`))
    throw misconfigured(`there is no folder of tiles at ${folder}`);
  return (path) =>
    Promise.resolve(join(folder, path)).then((file) =>
      existsSync(file) ? readFileUpTo(file, limit) : undefined,
    );
}

function urlReader(prefix: string, limit: number): Read {
  return async (path, deadline) => {
    const url = below(prefix, path);
    try {
      const answer = await getWithRetries(url, limit, deadline);
      if (answer.status === 200) return answer.body;
      if (TRY_ELSEWHERE.includes(answer.status)) return answer;
      throw new Error(describeAnswer(answer));
    } catch (error) {
      const code = error instanceof CosignerError ? error.code : 'unavailable';
      throw new CosignerError(code, `cannot read ${url}: ${explain(error)}`);
    }
  };
}
