// This file makes one outgoing HTTP request, with a deadline and a limit on the size of the reply.

import http, { type IncomingMessage } from 'node:http';
import https, { type RequestOptions } from 'node:https';
import { pipeline } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { CosignerError, explain, misconfigured } from '../errors.ts';
import { printable, quote } from '../formats/text.ts';
import { packageVersion } from '../version.ts';
import { proxyFor, proxyOptions } from './proxy.ts';

export interface Answer {
  readonly status: number;
  readonly headers: Headers;
  readonly body: Buffer;
}

/** The peer reset or closed the connection before its answer was whole. Another try may succeed. */
export class ConnectionLost extends CosignerError {}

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

interface SendOptions {
  readonly body?: string;
  readonly limit: number;
  readonly signal: AbortSignal;
}

interface ExchangeOptions extends Omit<SendOptions, 'body'> {
  readonly method?: string;
  readonly headers?: Record<string, string>;
  readonly body?: string | Uint8Array;
}

const REDIRECTS = [301, 302, 303, 307, 308];
const MAX_REDIRECTS = 5;

/**
 * Sends a POST if there is a body, and otherwise a GET. Only a GET follows redirects, and never from HTTPS to
 * HTTP.
 */
export async function send(url: string, options: SendOptions): Promise<Answer> {
  let target = httpUrl(url);
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const answer = await exchange(target, options);
    const location = answer.headers.get('location');
    if (options.body !== undefined || location === null || !REDIRECTS.includes(answer.status)) return answer;
    target = redirectTarget(target, location);
  }
  throw new CosignerError('unavailable', `it redirects more than ${MAX_REDIRECTS} times`);
}

function redirectTarget(from: URL, location: string): URL {
  try {
    const next = httpUrl(new URL(location, from).href);
    if (from.protocol === 'https:' && next.protocol !== 'https:')
      throw new Error('it redirects to plain HTTP');
    return next;
  } catch (error) {
    throw new CosignerError('unavailable', printable(explain(error)));
  }
}

/** Makes one request, and follows no redirect. */
export async function exchange(url: URL, options: ExchangeOptions): Promise<Answer> {
  const { body, limit, signal, method = body === undefined ? 'GET' : 'POST' } = options;
  const headers = { 'user-agent': userAgent(), 'accept-encoding': 'gzip, identity', ...options.headers };
  const proxy = proxyFor(url);
  try {
    const route = proxy && (await proxyOptions(proxy, url, signal));
    return await readAnswer(await ask(url, { method, headers, signal, ...route }, body), limit);
  } catch (error) {
    const cause: unknown = error instanceof AggregateError ? error.errors[0] : error;
    const reason = signal.aborted ? 'no answer came in time' : printable(explain(cause).trim());
    const isLost =
      cause instanceof Error && 'code' in cause && (cause.code === 'ECONNRESET' || cause.code === 'EPIPE');
    const message = proxy ? `${reason} (through the proxy at ${proxy.host})` : reason;
    throw new (isLost && !signal.aborted ? ConnectionLost : CosignerError)('unavailable', message);
  }
}

/** Some logs slow down the clients that give no way to reach their operator. */
function userAgent(): string {
  const product = `tlog-cosigner/${packageVersion()}`;
  const contact = process.env.COSIGNER_CONTACT?.trim();
  if (!contact) return product;
  if (!/^[ -~]{1,200}$/.test(contact))
    throw misconfigured('$COSIGNER_CONTACT must be at most 200 printable ASCII characters');
  return `${product} (${contact.replace(/[()\\]/g, '\\$&')})`;
}

/**
 * This avoids `fetch`, which goes on connecting after an abort, and so keeps a command alive past its
 * deadline.
 */
function ask(url: URL, options: RequestOptions, body: ExchangeOptions['body']): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    options.signal?.throwIfAborted();
    const request = (url.protocol === 'https:' ? https : http).request(url, options);
    request.on('response', resolve).on('error', reject);
    // An answer that switches protocols gives neither of those events.
    request.on('close', () => reject(new Error('it closed the connection without an answer')));
    // The agent would pass off a proxy's refusal as the answer of the server, although no TLS protects it.
    request.on('proxyConnect', ({ statusCode = 200 }: { statusCode?: number }) => {
      if (statusCode !== 200) request.destroy(new Error(`the tunnel was refused with status ${statusCode}`));
    });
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
