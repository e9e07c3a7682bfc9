// Fails unless every test in a vitest JSON report ran and passed.

import { readFileSync } from 'node:fs';

const { testResults } = JSON.parse(readFileSync(process.argv[2], 'utf8'));
const tests = testResults.flatMap((file) => file.assertionResults);
const others = tests.filter(({ status }) => status !== 'passed');
const failed = others.filter(({ status }) => status === 'failed').length;

for (const { status, fullName } of others) console.error(`${status}: ${fullName}`);
console.log(`${tests.length - others.length} passed, ${failed} failed, ${others.length - failed} skipped`);
if (tests.length === 0 || others.length > 0) process.exitCode = 1;
