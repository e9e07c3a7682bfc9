// This signer makes ML-DSA signatures in worker threads, because noble takes over a millisecond for each and
// would block the event loop.

import { createRequire } from 'node:module';
import { availableParallelism } from 'node:os';
import { Worker } from 'node:worker_threads';
import { publicKeyOf } from './key-file.ts';
import { type Signer, SignerError } from './signer.ts';

const MAX_THREADS = Math.min(availableParallelism(), 4);

interface Thread {
  readonly worker: Worker;
  readonly calls: { resolve(signature: Uint8Array): void; reject(error: SignerError): void }[];
}

/** A thread starts when the others are busy, or have died. An idle one never keeps the process alive. */
export function threadedMlDsaSigner(seed: Uint8Array): Signer {
  const threads = new Set<Thread>();
  let closed = false;

  function startThread(): Thread {
    const script = createRequire(import.meta.url).resolve('#dist/signers/ml-dsa-worker.js');
    // The seed and the messages are copied first, because sending a Buffer sends the whole pool that it is a
    // slice of.
    const worker = new Worker(script, { workerData: Uint8Array.from(seed), execArgv: [] });
    const thread: Thread = { worker, calls: [] };
    const fail = (reason: string): void => {
      threads.delete(thread);
      for (const call of thread.calls.splice(0)) call.reject(new SignerError('unavailable', reason));
    };
    worker.on('message', (signature: Uint8Array) => {
      thread.calls.shift()?.resolve(signature);
      if (thread.calls.length === 0 && !closed) worker.unref();
    });
    worker.on('error', ({ message }) => fail(`the signing thread failed: ${message}`));
    worker.on('exit', () => fail(closed ? 'the signer is closed' : 'the signing thread has ended'));
    threads.add(thread);
    return thread;
  }

  function pickThread(): Thread {
    const [idlest] = [...threads].sort((a, b) => a.calls.length - b.calls.length);
    return idlest && (idlest.calls.length === 0 || threads.size >= MAX_THREADS) ? idlest : startThread();
  }

  return {
    algorithm: 'ml-dsa-44',
    publicKey: publicKeyOf({ algorithm: 'ml-dsa-44', seed }),
    sign: (message) =>
      new Promise((resolve, reject) => {
        if (closed) throw new SignerError('unavailable', 'the signer is closed');
        const { worker, calls } = pickThread();
        worker.postMessage(new Uint8Array(message));
        if (calls.push({ resolve, reject }) === 1) worker.ref();
      }),
    async close() {
      closed = true;
      await Promise.all([...threads].map(({ worker }) => worker.terminate()));
    },
  };
}
