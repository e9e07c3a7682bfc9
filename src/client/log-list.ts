// This file loads a list of logs from a URL or a file.

import { CosignerError } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { type LogList, MAX_LIST_BYTES, parseLogList } from '../formats/log-list.ts';
import { withDeadline } from './deadline.ts';
import { describeAnswer, isUrl, send } from './http.ts';

/** `location` is a URL or a path. Aborting `stop` cancels the download. */
export async function readLogList(location: string, stop: AbortSignal): Promise<LogList> {
  stop.throwIfAborted();
  if (!isUrl(location)) return parseLogList(readFileUpTo(location, MAX_LIST_BYTES));
  const answer = await withDeadline(({ signal }) => send(location, { limit: MAX_LIST_BYTES, signal }), stop);
  if (answer.status !== 200) throw new CosignerError('unavailable', describeAnswer(answer));
  return parseLogList(answer.body);
}
