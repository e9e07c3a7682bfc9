// This file loads a list of logs from a URL or a file.

import { CosignerError } from '../errors.ts';
import { readFileUpTo } from '../files.ts';
import { type LogList, MAX_LIST_BYTES, parseLogList } from '../formats/log-list.ts';
import { describeAnswer, isUrl, send } from './http.ts';

const DEADLINE_MS = 30_000;

/** `location` is a URL or a path. Aborting `stop` cancels the download. */
export async function readLogList(location: string, stop: AbortSignal): Promise<LogList> {
  if (!isUrl(location)) return parseLogList(readFileUpTo(location, MAX_LIST_BYTES));
  const deadline = new AbortController();
  const abort = (): void => deadline.abort();
  const timer = setTimeout(abort, DEADLINE_MS);
  stop.addEventListener('abort', abort);
  try {
    const answer = await send(location, { limit: MAX_LIST_BYTES, signal: deadline.signal });
    if (answer.status !== 200) throw new CosignerError('unavailable', describeAnswer(answer));
    return parseLogList(answer.body);
  } finally {
    clearTimeout(timer);
    stop.removeEventListener('abort', abort);
  }
}
