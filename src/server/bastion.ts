// Serves through a bastion (c2sp.org/https-bastion): we dial out, and answer HTTP/2 requests on that connection.

import type { KeyObject } from 'node:crypto';
import { createServer, type ServerHttp2Session } from 'node:http2';
import { isIP } from 'node:net';
import { connect, type TLSSocket } from 'node:tls';
import { setTimeout as sleep } from 'node:timers/promises';
import { selfSignedCertificate } from './certificate.ts';
import type { Handler } from './handler.ts';
import type { Address } from './listen.ts';

const PROTOCOL = 'bastion/0';
const NO_BASTION = `the server is no bastion: it does not offer ${PROTOCOL}`;
const CLOSED = 'the bastion closed the connection';
const tooSlow = (ms: number): string => `there was no connection within ${ms / 1000} s`;
const MAX_STREAMS = 256;

const TIMES = {
  /** This limits the handshake, a ping's answer, a request's body, and the requests in progress at shutdown. */
  deadlineMs: 10_000,
  /** Besides detecting a dead connection, pings keep a home router from dropping an idle one. */
  pingMs: 15_000,
  firstRetryMs: 500,
  lastRetryMs: 60_000,
};

const CAUSES: [RegExp, string][] = [
  [/ALERT_BAD_CERTIFICATE/, 'the bastion refused our key: ask its operator to allow the key hash'],
  [/ALERT_PROTOCOL_VERSION|UNSUPPORTED_PROTOCOL/, 'the server does not speak TLS 1.3'],
  [/NO_APPLICATION_PROTOCOL/, NO_BASTION],
  [
    /SELF_SIGNED|UNABLE_TO_(GET|VERIFY)/,
    'its certificate is not trusted: for a private CA, set "bastion.ca"',
  ],
];

export interface BastionOptions extends Partial<typeof TIMES> {
  readonly address: Address;
  readonly key: KeyObject;
  /** These certificates are trusted in place of Node's roots. */
  readonly ca?: Buffer | undefined;
  /**
   * This is called without an argument when the bastion accepts a connection, and with the reason when one fails or
   * ends.
   */
  readonly onChange: (trouble?: string) => void;
}

type Settings = BastionOptions & typeof TIMES;
type Target = Pick<BastionOptions, 'address' | 'key' | 'ca'>;

/** Stays connected until `close`, which lets the requests under way finish. */
export function serveBastion(handler: Handler, options: BastionOptions): { close(): Promise<void> } {
  const settings = { ...TIMES, ...options };
  const stop = new AbortController();
  const stopped = (): boolean => stop.signal.aborted;

  async function keepConnected(): Promise<void> {
    let retryMs = settings.firstRetryMs;
    while (!stopped()) {
      const start = performance.now();
      const trouble = await serveOnce(handler, settings, stop.signal);
      if (stopped()) return;
      settings.onChange(trouble);
      if (performance.now() - start > settings.lastRetryMs) retryMs = settings.firstRetryMs;
      // The delay has jitter, so that a bastion's backends do not all reconnect at once after it restarts.
      await sleep(retryMs * (1 - Math.random() / 4), undefined, { signal: stop.signal }).catch(
        () => undefined,
      );
      retryMs = Math.min(2 * retryMs, settings.lastRetryMs);
    }
  }

  const running = keepConnected();
  return {
    close() {
      stop.abort();
      return running;
    },
  };
}

function describe({ code = '', message }: NodeJS.ErrnoException): string {
  const known = CAUSES.find(([pattern]) => pattern.test(code));
  return known ? `${known[1]} (${code})` : message.trim() || code;
}

function dial(
  { address, key, ca }: Target,
  onTrouble: (trouble: string) => void,
  onReady: () => void,
): TLSSocket {
  const socket = connect({
    ...address,
    servername: isIP(address.host) ? undefined : address.host,
    minVersion: 'TLSv1.3',
    ALPNProtocols: [PROTOCOL],
    key: key.export({ format: 'pem', type: 'pkcs8' }),
    cert: selfSignedCertificate(key),
    ca,
  });
  socket.on('error', (error: Error) => onTrouble(describe(error)));
  socket.on('secureConnect', () => (socket.alpnProtocol === PROTOCOL ? onReady() : onTrouble(NO_BASTION)));
  return socket;
}

/**
 * Resolves to why a bastion does not accept our key, or to undefined if it does. litebastion drops a key's connection
 * once a newer one has answered its ping. This one hangs up at the bastion's first bytes and answers nothing, so a
 * running `serve` keeps its place.
 */
export function tryBastion(target: Target, deadlineMs = TIMES.deadlineMs): Promise<string | undefined> {
  return new Promise((resolve) => {
    const socket = dial(target, end, () => socket.once('data', () => end()));
    const timer = setTimeout(end, deadlineMs, tooSlow(deadlineMs));
    socket.on('close', () => end(CLOSED));
    function end(trouble?: string): void {
      resolve(trouble);
      clearTimeout(timer);
      socket.destroy();
    }
  });
}

/** Resolves to why the connection ended. */
function serveOnce(handler: Handler, settings: Settings, stop: AbortSignal): Promise<string> {
  const { deadlineMs, pingMs } = settings;
  return new Promise((resolve) => {
    let session: ServerHttp2Session | undefined;
    let timer: NodeJS.Timeout | undefined;
    const socket = dial(settings, end, () => server.emit('connection', socket.setNoDelay()));

    function end(trouble: string): void {
      resolve(trouble);
      clearTimeout(timer);
      stop.removeEventListener('abort', leave);
      session?.destroy();
      socket.destroy();
    }
    function after(ms: number, action: () => void): void {
      clearTimeout(timer);
      timer = setTimeout(action, ms);
    }
    function leave(): void {
      after(session ? deadlineMs : 0, () => end('stopped'));
      session?.close();
    }
    function ping(): void {
      if (!session || session.destroyed) return;
      after(deadlineMs, () => end(`a ping had no answer within ${deadlineMs / 1000} s`));
      session.ping((error) => {
        if (!error && !stop.aborted) after(pingMs, ping);
      });
    }

    const server = createServer({ settings: { maxConcurrentStreams: MAX_STREAMS } }, (request, response) => {
      const slow = setTimeout(
        () => request.stream.endAfterHeaders || request.complete || request.stream.destroy(),
        deadlineMs,
      );
      request.stream.on('close', () => clearTimeout(slow));
      // Node's HTTP/1 and HTTP/2 requests and responses have the same shape, but no common type.
      handler(request as never, response as never);
    });
    server.on('sessionError', (error) => end(describe(error)));
    server.on('session', (opened) => {
      session = opened;
      opened.on('close', () => end(CLOSED));
      // In TLS 1.3 the handshake ends before the bastion has checked our key, so only its first frame shows acceptance.
      opened.once('remoteSettings', () => {
        if (stop.aborted) return;
        after(pingMs, ping);
        settings.onChange();
      });
    });

    stop.addEventListener('abort', leave);
    after(deadlineMs, () => end(tooSlow(deadlineMs)));
  });
}
