// The warning that `init`, `doctor` and `serve` give when a key would sign in code that is not constant-time.

import { isNative } from '../../signers/algorithms.ts';
import type { Config } from '../config/load.ts';

export function timingWarning({ keys }: Config): string | undefined {
  if (!keys.some(({ backend, algorithm }) => backend === 'file' && !isNative(algorithm))) return undefined;
  return (
    `on Node ${process.versions.node} the ML-DSA key signs in JavaScript that is not constant-time. ` +
    'Use Node 24.7 or later, keep the key on a token or behind an ssh-agent, or do without an ML-DSA key'
  );
}
