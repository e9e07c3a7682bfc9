// What the scripts that print figures share.

import { availableParallelism, cpus } from 'node:os';

export function countArgument(fallback, usage) {
  const count = Number(process.argv[2] ?? fallback);
  if (Number.isSafeInteger(count) && count > 0) return count;
  console.error(`usage: ${usage}`);
  process.exit(2);
}

export const machine = () =>
  `Node ${process.versions.node}, ${availableParallelism()} cores of ${cpus()[0]?.model}`;
