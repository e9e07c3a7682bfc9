import { availableParallelism } from 'node:os';
import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.js'],
    exclude: ['test/devices/**', 'test/interop/**', 'test/postgres/**', 'test/upgrade/**'],
    setupFiles: ['test/support/setup.js'],
    // By default two cores get one worker, although most tests wait for the commands that they start.
    maxWorkers: Math.max(2, availableParallelism() - 1),
    testTimeout: 120_000,
    hookTimeout: 120_000,
  },
});
