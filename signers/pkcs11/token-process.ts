// This file is the parent's handle on one child process: it queues calls and gives each a deadline. A handle
// that has ended is never reused.

import { fork } from 'node:child_process';
import type { ChildProcess } from 'node:child_process';
import { createRequire } from 'node:module';
import { Failure } from './protocol.ts';
import type { Input, Operation, Output, Reply, Request } from './protocol.ts';

const START_MS = 30_000;

interface Call {
  limitMs: number;
  resolve(output: unknown): void;
  reject(failure: Failure): void;
}

export class TokenProcess {
  /** Resolves to the reason why the child ended, before the calls that fail for that reason are rejected. */
  readonly ended: Promise<Failure>;
  /** Whether a call in progress keeps this process alive. An idle child never does. */
  keepsParentAlive = true;
  readonly #child: ChildProcess;
  readonly #exited: Promise<void>;
  readonly #timeoutMs: number;
  readonly #calls: Call[] = [];
  #unsent: Request[] = [];
  #deadline: NodeJS.Timeout | undefined;
  #started = false;
  #failure: Failure | undefined;
  #announceEnd: (failure: Failure) => void = () => undefined;

  constructor(env: NodeJS.ProcessEnv, timeoutMs: number) {
    this.#timeoutMs = timeoutMs;
    this.ended = new Promise((resolve) => (this.#announceEnd = resolve));
    const script = createRequire(import.meta.url).resolve('#dist/signers/pkcs11/child.js');
    const child = fork(script, [String(process.pid)], {
      env,
      execArgv: ['--max-semi-space-size=1'],
      serialization: 'advanced',
      // Standard output carries results, and some modules print there.
      stdio: ['ignore', 'ignore', 'inherit', 'ipc'],
      // Out of reach of a terminal's Ctrl-C, even before it has its signal handlers.
      detached: true,
    });
    this.#child = child;
    child.on('message', (replies: Reply[]) => this.#receive(replies));
    this.#exited = new Promise((resolve) => {
      const gone = (how: string): void => {
        this.end(new Failure('unavailable', `the PKCS#11 module's process ${how}`));
        resolve();
      };
      child.on('exit', (code, signal) => gone(`died (${signal ?? `exit code ${String(code)}`})`));
      child.on('error', (error) => gone(`failed (${error.message})`));
    });
    child.unref();
    child.channel?.unref();
  }

  get hasEnded(): boolean {
    return this.#failure !== undefined;
  }

  get busy(): boolean {
    return this.#calls.length > 0;
  }

  /** A call that waits for a person can have a longer deadline than the others: `atLeastMs`. */
  call<Name extends Operation>(operation: Name, input: Input<Name>, atLeastMs = 0): Promise<Output<Name>> {
    if (this.#failure) return Promise.reject(this.#failure);
    const limitMs = Math.max(this.#timeoutMs, atLeastMs);
    return new Promise((resolve, reject) => {
      if (this.#calls.push({ limitMs, resolve, reject }) === 1) this.#resetDeadline();
      if (this.#unsent.push([operation, input]) === 1) setImmediate(() => this.#send());
    });
  }

  /**
   * Fails every call. The child gets one timeout period to close its session before it is killed, because
   * tokens have few sessions.
   */
  end(failure: Failure): void {
    if (this.#failure) return;
    this.#failure = failure;
    this.#announceEnd(failure);
    for (const call of this.#calls.splice(0)) call.reject(failure);
    this.#resetDeadline();
    if (this.#child.connected) this.#child.disconnect();
    const kill = setTimeout(() => this.#child.kill('SIGKILL'), this.#timeoutMs).unref();
    void this.#exited.then(() => clearTimeout(kill));
  }

  /** Waits for an ended child to go, but not for ever: one stuck in a driver survives even SIGKILL. */
  async exited(): Promise<void> {
    let timer;
    const timeout = new Promise((resolve) => (timer = setTimeout(resolve, this.#timeoutMs + 1000)));
    await Promise.race([this.#exited, timeout]);
    clearTimeout(timer);
  }

  #send(): void {
    const requests = this.#unsent;
    this.#unsent = [];
    // If this fails, the child's exit or the deadline says why.
    if (this.#child.connected) this.#child.send(requests, () => undefined);
  }

  #receive(replies: Reply[]): void {
    this.#started = true;
    for (const reply of replies) {
      if ('output' in reply) this.#calls.shift()?.resolve(reply.output);
      else this.#fail(new Failure(reply.failure, reply.message));
    }
    this.#resetDeadline();
  }

  #fail(failure: Failure): void {
    if (failure.endsChild) this.end(failure);
    else this.#calls.shift()?.reject(failure);
  }

  /** The deadline runs from the last reply, so it bounds the call in progress and not the queue. */
  #resetDeadline(): void {
    clearTimeout(this.#deadline);
    this.#deadline = undefined;
    const [call] = this.#calls;
    if (!call) return;
    const limit = this.#started ? call.limitMs : START_MS;
    const expire = (): void => {
      if (this.#deadline !== deadline) return;
      this.#child.kill('SIGKILL');
      this.end(new Failure('unavailable', `the PKCS#11 module did not answer within ${limit / 1000} s`));
    };
    // If it was this process that stalled, a reply may be waiting. setImmediate lets it be read before the
    // call expires.
    const deadline = setTimeout(() => setImmediate(expire), limit);
    if (!this.keepsParentAlive) deadline.unref();
    this.#deadline = deadline;
  }
}
