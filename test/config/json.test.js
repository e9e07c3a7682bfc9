import { expect, test } from 'vitest';
import { parseJson } from '../../src/config/json.ts';

test.each([
  ['depth', 16, (n) => '['.repeat(n) + ']'.repeat(n), /line 2, column 17: brackets are nested over 16 deep/],
  ['depth of objects', 16, (n) => `${'{"]":'.repeat(n)}1${'}'.repeat(n)}`, /nested over 16 deep/],
  ['values', 500_000, (n) => `[${'1,'.repeat(n - 2)}1]`, /line 2, column \d+: there are over 500000 values/],
  ['a string', 16_384, (n) => `"${'['.repeat(n)}"`, /line 2, column 1: a string has over 16384 characters/],
  ['a string of escapes', 16_384, (n) => `"${'\\"'.repeat(n)}"`, /a string has over/],
])('the limit on %s is %i', (_, limit, make, cause) => {
  expect(JSON.stringify(parseJson(make(limit)))).toBe(make(limit));
  for (const size of [limit + 1, 2_000_000]) expect(() => parseJson(`\n${make(size)}`)).toThrow(cause);
});

test('a missing quote is called that, and not a string that is too long', () => {
  expect(() => parseJson(`["a,\n${'1,\n'.repeat(20_000)}"b"]`)).toThrow(
    /line 1, column 2: this string is not closed/,
  );
});
