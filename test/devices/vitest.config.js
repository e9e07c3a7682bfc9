import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

export default defineConfig({
  test: {
    ...base.test,
    include: ['test/devices/*.test.js'],
    exclude: [],
    expect: { poll: { timeout: 60_000, interval: 50 } },
  },
});
