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

export class AgentConnection {
  ended = false;
  readonly #path: string;
  readonly #socket: Socket;
  readonly #timeoutMs: number;
  readonly #calls: Call[] = [];
  #received: Buffer = Buffer.alloc(0);
  #deadline: NodeJS.Timeout | undefined;

  constructor(path: string, timeoutMs: number) {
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

  /** One request is out at a time: not every agent reads a second before it has answered the first. */
  call(request: Buffer): Promise<Buffer> {
    return new Promise((resolve, reject) => {
      if (this.#calls.push({ request, resolve, reject }) === 1) this.#sendNext();
    });
  }

  end(reason: string, Kind: typeof SignerError = SignerError): SignerError {
    const error = new Kind('unavailable', `the ssh-agent at ${this.#path} ${reason}`);
    this.ended = true;
    clearTimeout(this.#deadline);
    this.#socket.destroy();
    for (const call of this.#calls.splice(0)) call.reject(error);
    return error;
  }

  #sendNext(): void {
    clearTimeout(this.#deadline);
    const [call] = this.#calls;
    if (!call) return;
    this.#socket.write(sshString(call.request));
    const expire = (): void => {
      if (this.#calls[0] === call)
        this.end(`did not answer within ${this.#timeoutMs / 1000} s`, SignerTimeout);
    };
    // If it was this process that stalled, a reply may be waiting. setImmediate lets it be read before the
    // call expires.
    this.#deadline = setTimeout(() => setImmediate(expire), this.#timeoutMs);
  }

  #receive(chunk: Buffer): void {
    const received = this.#received.length > 0 ? Buffer.concat([this.#received, chunk]) : chunk;
    const length = received.length < 4 ? 0 : received.readUInt32BE();
    if (this.#calls.length === 0 || length > MAX_REPLY_BYTES || received.length > 4 + length) {
      this.end('does not speak the agent protocol');
    } else if (received.length < 4 + length) {
      this.#received = received;
    } else {
      this.#received = received.subarray(0, 0);
      this.#calls.shift()?.resolve(received.subarray(4));
      this.#sendNext();
    }
  }
}
