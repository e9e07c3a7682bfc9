// One outgoing request, with a deadline and a limit on the reply.

import { CosignerError, misconfigured } from '../errors.ts';
import { printable, quote } from '../formats/text.ts';

export interface Answer {
  readonly status: number;
  readonly headers: Headers;
  readonly body: Buffer;
}

export function isUrl(location: string): boolean {
  return /^[a-z][a-z0-9+.-]*:\/\//i.test(location);
}

export function httpUrl(text: string): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.username || url?.password) throw misconfigured('a URL must not hold a user name or a password');
  if (!url || !['http:', 'https:'].includes(url.protocol))
    throw misconfigured(`${quote(text)} is not an http or https URL`);
  return url;
}

/** Joins with one slash, however many the prefix ends in. */
export function below(prefix: string, path: string): string {
  const url = httpUrl(prefix);
  url.pathname = `${url.pathname.replace(/(?<!\/)\/+$/, '')}/${path}`;
  url.hash = '';
  return url.href;
}

/** A POST if there is a body. Only a GET follows redirects, and an answer is refused if they end outside TLS. */
export async function send(
  url: string,
  options: { body?: string; limit: number; signal: AbortSignal },
): Promise<Answer> {
  const { body, limit, signal } = options;
  try {
    const response = await fetch(
      url,
      body === undefined ? { signal } : { signal, method: 'POST', body, redirect: 'manual' },
    );
    const chunks: Uint8Array[] = [];
    let length = 0;
    for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
      length += chunk.length;
      if (length > limit) throw new Error(`the reply is larger than ${limit} bytes`);
      chunks.push(chunk);
    }
    if (url.startsWith('https:') && !response.url.startsWith('https:'))
      throw new Error('it redirects to plain HTTP');
    return { status: response.status, headers: response.headers, body: Buffer.concat(chunks) };
  } catch (error) {
    throw new CosignerError(
      'unavailable',
      signal.aborted ? 'no answer came in time' : printable(rootCause(error)),
    );
  }
}

/** `fetch` says only "fetch failed", and keeps what happened in its cause. */
function rootCause(error: unknown): string {
  if (!(error instanceof Error)) return String(error);
  const inner: unknown = error instanceof AggregateError ? error.errors[0] : error.cause;
  return inner === undefined ? error.message : rootCause(inner);
}

/** The status, and the start of what the peer said. */
export function describeAnswer({ status, body }: Answer): string {
  const said = body.toString('utf8', 0, 1024).trim().split('\n', 1).join();
  return `it answered ${status}${said && `: ${quote(said)}`}`;
}
