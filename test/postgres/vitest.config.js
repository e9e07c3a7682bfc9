import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

// The tests name their own server in full, and the caller's settings are for some other one.
for (const name of Object.keys(process.env)) if (name.startsWith('PG')) delete process.env[name];

export default defineConfig({
  test: {
    ...base.test,
    include: ['test/postgres/*.test.js'],
    exclude: [],
    expect: { poll: { timeout: 60_000, interval: 100 } },
  },
});
