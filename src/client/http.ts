// This file makes one outgoing HTTP request, with a deadline and a limit on the size of the reply.

import http, { type IncomingMessage } from 'node:http';
import https from 'node:https';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { CosignerError, explain, misconfigured } from '../errors.ts';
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

/** Appends `path` to a URL with one slash between them, however many the prefix ends in. */
export function below(prefix: string, path: string): string {
  const url = httpUrl(prefix);
  url.pathname = `${url.pathname.replace(/(?<!\/)\/+$/, '')}/${path}`;
  url.hash = '';
  return url.href;
}

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 5;

/**
 * Sends a POST if there is a body, and otherwise a GET. Only a GET follows redirects, and never from HTTPS to
 * HTTP.
 */
export async function send(
  url: string,
  options: { body?: string; limit: number; signal: AbortSignal },
): Promise<Answer> {
  const { body, limit, signal } = options;
  try {
    let target = httpUrl(url);
    for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
      const answer = await readAnswer(await ask(target, body, signal), limit);
      const location = answer.headers.get('location');
      if (body !== undefined || location === null || !REDIRECTS.includes(answer.status)) return answer;
      const next = httpUrl(new URL(location, target).href);
      if (target.protocol === 'https:' && next.protocol !== 'https:')
        throw new Error('it redirects to plain HTTP');
      target = next;
    }
    throw new Error(`it redirects more than ${MAX_REDIRECTS} times`);
  } catch (error) {
    const cause: unknown = error instanceof AggregateError ? error.errors[0] : error;
    throw new CosignerError(
      'unavailable',
      signal.aborted ? 'no answer came in time' : printable(explain(cause).trim()),
    );
  }
}

/**
 * This avoids `fetch`, which goes on connecting after an abort, and so keeps a command alive past its
 * deadline.
 */
function ask(url: URL, body: string | undefined, signal: AbortSignal): Promise<IncomingMessage> {
  const method = body === undefined ? 'GET' : 'POST';
  const headers = { 'user-agent': 'tlog-cosigner', 'accept-encoding': 'gzip, identity' };
  return new Promise((resolve, reject) => {
    signal.throwIfAborted();
    const request = (url.protocol === 'https:' ? https : http).request(url, { method, headers, signal });
    request.on('response', resolve).on('error', reject);
    // An answer that switches protocols gives neither of those events.
    request.on('close', () => reject(new Error('it closed the connection without an answer')));
    request.end(body);
  });
}

/** The limit applies after decompression. */
async function readAnswer(response: IncomingMessage, limit: number): Promise<Answer> {
  const headers = new Headers();
  for (const [name, values = []] of Object.entries(response.headersDistinct))
    headers.set(name, values.join(', '));
  const isGzip =
    headers.get('content-encoding')?.toLowerCase() === 'gzip' && headers.get('content-length') !== '0';
  // The callback can ignore errors, because the loop below throws them.
  const source = isGzip ? pipeline(response, createGunzip(), () => undefined) : response;
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of source as AsyncIterable<Buffer>) {
    length += chunk.length;
    if (length > limit) throw new Error(`the reply is larger than ${limit} bytes`);
    chunks.push(chunk);
  }
  return { status: response.statusCode ?? 0, headers, body: Buffer.concat(chunks) };
}

/** The status, and the start of what the peer said. */
export function describeAnswer({ status, body }: Answer): string {
  const said = body.toString('utf8', 0, 1024).trim().split('\n', 1).join();
  return `it answered ${status}${said && `: ${quote(said)}`}`;
}
