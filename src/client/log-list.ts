// This file loads a list of logs from a URL or a file.

import { CosignerError } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { type LogList, MAX_LIST_BYTES, parseLogList } from '../formats/log-list.ts';
import { withDeadline } from './deadline.ts';
import { describeAnswer, isUrl, send } from './http.ts';

/** `location` is a URL or a path. Aborting `stop` cancels the download. */
export async function readLogList(location: string, stop: AbortSignal): Promise<LogList> {
  return parseLogList(await readListFile(location, MAX_LIST_BYTES, stop));
}

export async function readListFile(location: string, limit: number, stop: AbortSignal): Promise<Buffer> {
  stop.throwIfAborted();
  if (!isUrl(location)) return readFileUpTo(location, limit);
  const answer = await withDeadline(({ signal }) => send(location, { limit, signal }), stop);
  if (answer.status !== 200) throw new CosignerError('unavailable', describeAnswer(answer));
  return answer.body;
}
