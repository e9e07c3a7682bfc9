import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

// The tests name their own server in full, and the caller's settings are for some other one.
for (const name of Object.keys(process.env)) if (name.startsWith('PG')) delete process.env[name];

export default defineConfig({
  test: {
    ...base.test,
    include: ['test/upgrade/*.test.js'],
    exclude: [],
    globalSetup: ['test/upgrade/release.js'],
    // Node loads both builds as they are, as it does for a program that depends on the package.
    server: { deps: { external: [/\/dist\//] } },
    unstubEnvs: true,
    // One test goes through every step of an upgrade or of a move.
    testTimeout: 300_000,
  },
});
