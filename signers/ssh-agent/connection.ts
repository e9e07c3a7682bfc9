// This file manages one connection to an ssh-agent. Replies carry no request ID, so after any error they
// could be matched to the wrong request, and the connection is closed for good.

import { connect, type Socket } from 'node:net';
import { sshString } from '../openssh.ts';
import { SignerError, SignerTimeout } from '../signer.ts';

const MAX_REPLY_BYTES = 256 * 1024;

interface Call {
  readonly request: Buffer;
  resolve(reply: Buffer): void;
  reject(error: SignerError): void;
}

/**
 * The agent hung up. It may have done so while idle, so the request is worth one retry on a new connection.
 */
export class HungUp extends SignerError {}

/** With this many requests out, the agent has its next ones waiting while we verify and commit the last. */
export const MAX_WINDOW = 32;

export class AgentConnection {
  ended = false;
  /** How many requests may be out at a time. The agent answers them in order. */
  window: number;
  readonly #path: string;
  readonly #socket: Socket;
  readonly #timeoutMs: number;
  readonly #calls: Call[] = [];
  /** How many of `#calls` are out. */
  #sent = 0;
  /** Whether the last reply was slow. Some agents answer a whole batch at once, and a slow one would miss the deadline. */
  #isSlow = false;
  #waitingSince = 0;
  #received: Buffer = Buffer.alloc(0);
  #deadline: NodeJS.Timeout | undefined;

  constructor(path: string, timeoutMs: number, window = 1) {
    this.window = window;
    this.#path = path;
    this.#timeoutMs = timeoutMs;
    // The socket need not keep the process alive, because the deadline's timer does so during a call.
    this.#socket = connect({ path }).unref();
    this.#socket.on('data', (chunk: Buffer) => this.#receive(chunk));
    this.#socket.on('error', ({ code = 'an error' }: NodeJS.ErrnoException) => {
      this.end(`cannot be reached (${code})`, ['EPIPE', 'ECONNRESET'].includes(code) ? HungUp : SignerError);
    });
    this.#socket.on('end', () => this.end('closed the connection', HungUp));
  }

  call(request: Buffer): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.#calls.push({ request, resolve, reject }) === 1) this.#resetDeadline();
      this.#send();
    });
  }

  get busy(): boolean {
    return this.#calls.length > 0;
  }

  end(reason: string, Kind: typeof SignerError = SignerError): SignerError {
    const error = new Kind('unavailable', `the ssh-agent at ${this.#path} ${reason}`);
    this.ended = true;
    clearTimeout(this.#deadline);
    this.#socket.destroy();
    for (const call of this.#calls.splice(0)) call.reject(error);
    return error;
  }

  #send(): void {
    const due = this.#calls.slice(this.#sent, this.#isSlow ? 1 : this.window);
    if (due.length > 0) this.#socket.write(Buffer.concat(due.map(({ request }) => sshString(request))));
    this.#sent += due.length;
  }

  /** The deadline runs from the last reply, so it bounds the call in progress and not the queue. */
  #resetDeadline(): void {
    clearTimeout(this.#deadline);
    const [call] = this.#calls;
    if (!call) return;
    this.#waitingSince = performance.now();
    const expire = (): void => {
      if (this.#calls[0] === call)
        this.end(`did not answer within ${this.#timeoutMs / 1000} s`, SignerTimeout);
    };
    // If it was this process that stalled, a reply may be waiting. setImmediate lets it be read before the
    // call expires.
    this.#deadline = setTimeout(() => setImmediate(expire), this.#timeoutMs);
  }

  #receive(chunk: Buffer): void {
    let rest = this.#received.length > 0 ? Buffer.concat([this.#received, chunk]) : chunk;
    const replies: Buffer[] = [];
    while (rest.length > 0) {
      const length = rest.length < 4 ? 0 : rest.readUInt32BE();
      if (replies.length === this.#sent || length > MAX_REPLY_BYTES) {
        this.end('does not speak the agent protocol');
        return;
      }
      if (rest.length < 4 + length) break;
      replies.push(rest.subarray(4, 4 + length));
      rest = rest.subarray(4 + length);
    }
    this.#received = rest;
    if (replies.length === 0) return;
    for (const reply of replies) this.#calls.shift()?.resolve(reply);
    this.#sent -= replies.length;
    this.#isSlow = performance.now() - this.#waitingSince > this.#timeoutMs / (2 * MAX_WINDOW);
    this.#resetDeadline();
    this.#send();
  }
}
