// This file repeats a GET after a failure that may pass: status 429 or 5xx, or a lost connection.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Deadline } from './deadline.ts';
import { type Answer, ConnectionLost, describeAnswer, send } from './http.ts';

const FIRST_PAUSE_MS = 100;
/** This many retries are made unasked. A server that sends `Retry-After` gets as many as fit the deadline. */
const RETRIES = 4;

/** Gives the first answer that a retry would not change, or throws the last failure. */
export async function getWithRetries(url: string, limit: number, deadline: Deadline): Promise<Answer> {
  const { signal, endsAt } = deadline;
  for (let retries = 0; ; retries++) {
    let failure: Error;
    let askedMs: number | undefined;
    try {
      const answer = await send(url, { limit, signal });
      if (answer.status !== 429 && answer.status < 500) return answer;
      askedMs = retryAfterMs(answer.headers);
      const request = askedMs ? `, and asked for a wait of ${Math.ceil(askedMs / 1000)} s` : '';
      failure = new Error(describeAnswer(answer) + request);
    } catch (error) {
      if (!(error instanceof ConnectionLost)) throw error;
      failure = error;
    }
    if (askedMs === undefined && retries >= RETRIES) throw failure;
    const pauseMs = Math.max(askedMs ?? 0, FIRST_PAUSE_MS * 2 ** retries);
    if (performance.now() + pauseMs >= endsAt) throw failure;
    await sleep(pauseMs, undefined, { signal }).catch(() => Promise.reject(failure));
  }
}

/** `Retry-After` holds seconds or a date. A date counts from the server's own `Date`, since clocks differ. */
export function retryAfterMs(headers: Headers): number | undefined {
  const value = headers.get('retry-after') ?? '';
  if (/^\d+$/.test(value)) return Number(value) * 1000;
  // An HTTP date starts with the day's name. `Date.parse` alone would also take "1.5" for a date.
  // Every HTTP date is in GMT, but the asctime form does not say so (RFC 9110, section 5.6.7).
  const at = /^[A-Z][a-z]{2}/.test(value) ? Date.parse(value.replace(/( GMT)?$/, ' GMT')) : NaN;
  const now = Date.parse(headers.get('date') ?? '') || Date.now();
  return Number.isNaN(at) ? undefined : Math.max(0, at - now);
}
