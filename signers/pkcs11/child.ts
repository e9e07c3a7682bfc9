// This is the child process that loads the vendor's PKCS#11 module. Modules can hang or crash, and only a
// separate process can then be killed. Its one argument is the parent's process ID.

import { setFlagsFromString } from 'node:v8';
import { Worker } from 'node:worker_threads';
import { withMemoryAdvice } from './advice.ts';
import { CKF, loadModule, reason } from './cryptoki.ts';
import type { Cryptoki } from './cryptoki.ts';
import { DataObjects } from './data.ts';
import { TokenKey } from './key.ts';
import { Failure } from './protocol.ts';
import type { Operations, Reply, Request } from './protocol.ts';
import { Token } from './token.ts';
import { algorithmOf, encodings, removeTrial } from './trial-objects.ts';

/** Replies are gathered for this long. The parent takes each batch as a sign of life. */
const BATCH_MS = 4;

let api: Cryptoki | undefined;
let token: Token | undefined;
let key: TokenKey | undefined;
const queue: Request[] = [];
let working = false;
let failed = false;

const operations: Operations = {
  start: () => null,
  open({ module, token: selector }) {
    api = loadModule(module);
    api.C_Initialize({ flags: CKF.OS_LOCKING_OK });
    token = new Token(api, selector);
    return { name: token.name, loginRequired: token.loginRequired, hasPinPad: token.hasPinPad };
  },
  login: ({ pin, unanswered }) => ({ checked: opened(token).login(pin, unanswered) }),
  useKey(input) {
    key = new TokenKey(opened(token), input);
    return { publicKeys: key.publicKeys(), generated: key.generated, wantsPin: key.wantsPin };
  },
  sign: (message) => opened(key).sign(message),
  readData: (label) =>
    dataObjects(label)
      .read()
      .map(({ value }) => value),
  addData({ label, value }) {
    dataObjects(label).add(value);
    return null;
  },
  removeData({ label, value }) {
    dataObjects(label).remove(value);
    return null;
  },
  describe() {
    const description = { ...opened(token).describe(), ...opened(key).describe() };
    opened(key).checkPresent();
    return description;
  },
  survey: () => opened(token).survey(),
  algorithmOf: (selector) => algorithmOf(opened(token), selector),
  encodings: (input) => encodings(opened(token), input),
  removeTrial: (label) => removeTrial(opened(token), label),
};

function dataObjects(label: string): DataObjects {
  return new DataObjects(opened(token), label, () => opened(key).checkPresent());
}

function opened<T>(value: T | undefined): T {
  if (value === undefined) throw new Error('an operation came out of order');
  return value;
}

function perform([operation, input]: Request): Reply {
  try {
    return { output: operations[operation](input as never) };
  } catch (error) {
    const { kind, message, endsChild } =
      error instanceof Failure
        ? error
        : new Failure('unavailable', `${token?.name ?? 'the PKCS#11 module'} failed: ${reason(error)}`);
    // After a failure that ends the child, queued requests must not reach the token: they could offer a
    // rejected PIN again.
    failed = endsChild;
    return { failure: kind, message: withMemoryAdvice(token, message) };
  }
}

function work(): void {
  const replies: Reply[] = [];
  const until = performance.now() + BATCH_MS;
  for (const request of queue) {
    if (failed) break;
    replies.push(perform(request));
    if (performance.now() > until) break;
  }
  queue.splice(0, replies.length);
  process.send?.(replies, undefined, undefined, (error) => {
    if (error) shutDown();
  });
  working = !failed && queue.length > 0;
  if (working) setImmediate(work);
}

function shutDown(): void {
  try {
    token?.close();
    api?.C_Finalize();
  } finally {
    // A plain exit would stop the watchdog and then run the module's exit handlers, which may hang.
    process.kill(process.pid, 'SIGKILL');
  }
}

// The module does the work here, so V8's compilers and a roomy heap would only add tens of megabytes.
setFlagsFromString('--max-opt=0');
setFlagsFromString('--optimize-for-size');

// These signals are ignored, because a service manager sends them to every process of a unit while the parent
// still has requests to finish.
for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(signal, () => undefined);
new Worker(new URL('watchdog.js', import.meta.url), { workerData: Number(process.argv[2]) }).unref();

process.on('disconnect', shutDown);
process.on('message', (requests: Request[]) => {
  for (const request of requests) queue.push(request);
  if (!working && !failed) work();
});
