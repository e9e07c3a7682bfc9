// Dispatches an HTTP request to its route, and turns the route's result or error into a response.

import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import { CosignerError, type ErrorCode, malformed } from '../errors.ts';
import type { SubtreeReply } from '../formats/subtree-reply.ts';
import { MAX_INPUT_BYTES, tooLarge } from '../formats/text.ts';

export interface Reply {
  readonly body: string | Buffer;
  /** The status is 200 by default. */
  readonly status?: number;
  /** The body is sent as plain text unless these set another content type. */
  readonly headers?: Readonly<Record<string, string>>;
  /** The known log and the tree that the reply is about. */
  readonly about?: Pick<Outcome, 'origin' | 'size' | 'root' | 'index'>;
}

export type Route = {
  /** One of a few fixed words, for logs and metrics. */
  readonly name: string;
  readonly method: 'GET' | 'POST';
  /** These go on every reply, refusals too. */
  readonly headers?: Readonly<Record<string, string>>;
} & (
  | { run(body: Uint8Array, query: string): Promise<Reply> }
  // Such a route reads as much of the body as it wants, under limits of its own.
  | { stream(request: IncomingMessage): Promise<Reply> }
);

/** Finds the route of a path below the prefix. It must not throw. */
export type Router = (path: string) => Route | undefined;

/** Decides when a request that has arrived in full is answered. A route that streams paces itself. */
export type Admit = (
  request: IncomingMessage,
  route: Route | undefined,
  answer: () => Reply | Promise<Reply>,
) => Reply | Promise<Reply>;

const atOnce: Admit = (_request, _route, answer) => answer();

/** What became of one request. */
export interface Outcome {
  /** The route's name, such as `add-checkpoint`, or `none`. */
  readonly route: string;
  readonly status: number;
  /** Set only for a known log. */
  readonly origin?: string | undefined;
  readonly size?: bigint | undefined;
  readonly root?: Uint8Array | undefined;
  /** The index of the journal's entry for a fresh signature. */
  readonly index?: number | undefined;
  /** Why it was refused. Anything but a `CosignerError` is a bug. */
  readonly error?: unknown;
}

export interface HandlerOptions {
  /** The path below which the routes are served, such as `/witness`. */
  readonly pathPrefix?: string | undefined;
  /**
   * What a sign-subtree request with one signature line gets. Current clients need `'bare'`. The default is the
   * config's, if there is one, and otherwise `'lines'`.
   */
  readonly subtreeReply?: SubtreeReply | undefined;
  /** Called after each reply. It must not throw. */
  readonly onOutcome?: ((outcome: Outcome) => void) | undefined;
}

export type Handler = (request: IncomingMessage, response: ServerResponse) => void;

const STATUS: Record<ErrorCode, number> = {
  'too-large': 413,
  malformed: 400,
  'unknown-log': 404,
  'bad-signature': 403,
  'no-quorum': 403,
  refused: 403,
  unsupported: 404,
  conflict: 409,
  inconsistent: 422,
  busy: 429,
  unavailable: 503,
  held: 503,
  config: 503,
};

/** `doctor` recognizes a cosigner by this reply. */
export const NOT_FOUND = 'there is nothing at this path\n';

const RETRY_AFTER_SECONDS = 5;

/** An oversized or unwanted body is read and dropped up to this size, so that its sender gets to see the reply. */
const MAX_DISCARDED_BYTES = 4 * 1024 * 1024;
const MAX_DISCARDED_UPLOAD_BYTES = 64 * 1024 * 1024;

export function routeHandler(
  router: Router,
  { pathPrefix = '', onOutcome }: Omit<HandlerOptions, 'subtreeReply'> = {},
  admit = atOnce,
): Handler {
  const prefix = pathPrefix.replace(/^\/*/, '/').replace(/\/+$/, '');

  /** `target` is emptied when the connection closes, so that a slow route does not keep it and its requests in memory. */
  async function answer(
    route: Route | undefined,
    pending: Promise<Reply>,
    target: { response?: ServerResponse | undefined },
  ): Promise<void> {
    let error: unknown;
    const reply = await pending.catch((thrown: unknown) => refusal((error = thrown)));
    const status = reply.status ?? 200;
    const { response } = target;
    try {
      const body = typeof reply.body === 'string' ? Buffer.from(reply.body) : reply.body;
      const headers: OutgoingHttpHeaders = {
        'content-type': 'text/plain; charset=utf-8',
        'x-content-type-options': 'nosniff',
        'access-control-allow-origin': '*',
      };
      if (status !== 204) headers['content-length'] = body.length;
      response?.writeHead(status, Object.assign(headers, route?.headers, reply.headers)).end(body);
      const origin = error instanceof CosignerError ? error.origin : reply.about?.origin;
      const { size, root, index } = reply.about ?? {};
      onOutcome?.({ route: route?.name ?? 'none', status, origin, size, root, index, error });
    } catch {
      response?.destroy();
    }
  }

  return (request, response) => {
    const url = originForm(request.url ?? '');
    const mark = url.indexOf('?');
    const path = mark < 0 ? url : url.slice(0, mark);
    const route = path.startsWith(prefix) ? router(path.slice(prefix.length)) : undefined;
    const pending = dispatch(route, request, mark < 0 ? '' : url.slice(mark + 1), admit);
    const target: Parameters<typeof answer>[2] = { response };
    response.on('close', () => (target.response = undefined));
    void answer(route, pending, target);
  };
}

/**
 * A server must accept a request target in absolute form, such as `http://host/path` (RFC 9112, section 3.2.2).
 * `URL` is not used, because it would rewrite the path, and paths match exactly.
 */
function originForm(target: string): string {
  return target.replace(/^https?:\/\/[^/?#]+\/?/i, '/');
}

async function dispatch(
  route: Route | undefined,
  request: IncomingMessage,
  query: string,
  admit: Admit,
): Promise<Reply> {
  const method = request.method === 'HEAD' ? 'GET' : request.method;
  if (route && 'stream' in route && method === route.method)
    return route.stream(request).finally(() => discardUpTo(request, MAX_DISCARDED_UPLOAD_BYTES));
  discardUpTo(request, MAX_DISCARDED_BYTES);
  if (!route || 'stream' in route || method !== route.method)
    return admit(request, undefined, () => unrouted(route, method));
  const body = method === 'POST' ? await readBody(request) : new Uint8Array();
  return admit(request, route, () => route.run(body, query));
}

/** The reply to a request that has no route, or not the method of its route. */
function unrouted(route: Route | undefined, method: string | undefined): Reply {
  if (!route) return { status: 404, body: NOT_FOUND };
  const allow = route.method === 'GET' ? 'GET, HEAD, OPTIONS' : 'POST, OPTIONS';
  if (method !== 'OPTIONS')
    return { status: 405, body: `this path takes ${route.method}\n`, headers: { allow } };
  const headers = {
    allow,
    'access-control-allow-methods': allow,
    'access-control-allow-headers': 'Content-Type',
  };
  return { status: 204, body: '', headers };
}

function discardUpTo(request: IncomingMessage, limit: number): void {
  let length = 0;
  request.on('data', (chunk: Buffer) => {
    length += chunk.length;
    if (length > limit) request.destroy();
  });
  request.resume();
}

function readBody(request: IncomingMessage): Promise<Uint8Array> {
  return new Promise((resolve, reject) => {
    const refuse = (): void => reject(tooLarge('the request', MAX_INPUT_BYTES));
    if (request.readableEnded)
      throw new Error('the body has been read already: mount this before any body parser');
    if (Number(request.headers['content-length']) > MAX_INPUT_BYTES) refuse();
    let chunks: Buffer[] = [];
    let length = 0;
    request.on('data', (chunk: Buffer) => {
      length += chunk.length;
      if (length > MAX_INPUT_BYTES) refuse();
      // Each chunk costs far more than its bytes, and a sender may make every byte a chunk.
      else if (chunks.push(chunk) > 64) chunks = [Buffer.concat(chunks)];
    });
    request.on('end', () => resolve(Buffer.concat(chunks)));
    request.on('close', () => {
      if (!request.readableEnded) reject(malformed('the request was cut short'));
    });
  });
}

function refusal(error: unknown): Reply {
  if (!(error instanceof CosignerError)) return { status: 500, body: 'internal error\n' };
  const status = STATUS[error.code];
  if (error.code === 'conflict') {
    return { status, body: `${error.size ?? 0}\n`, headers: { 'content-type': 'text/x.tlog.size' } };
  }
  const later = status === 429 || status === 503;
  const headers = later ? { 'retry-after': String(error.retryAfter ?? RETRY_AFTER_SECONDS) } : undefined;
  return { status, body: `${error.message}\n`, headers };
}
