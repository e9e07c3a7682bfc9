// The tests that need Chromium or systemd, which `npm test` does without.

import { defineConfig } from 'vitest/config';
import base from './vitest.config.js';

export default defineConfig({ test: { ...base.test, include: ['test/system/*.check.js'] } });
