// This worker thread signs with one ML-DSA key. It replies in the order in which the messages came.

import { parentPort, workerData } from 'node:worker_threads';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';

const { secretKey } = ml_dsa44.keygen(workerData as Uint8Array);

parentPort?.on('message', (message: Uint8Array) =>
  parentPort?.postMessage(ml_dsa44.sign(message, secretKey)),
);
