// None of these gets as far as a connection.

import { expect, test } from 'vitest';
import { checkPostgresUrl, withoutSecrets } from '../../src/store/postgres/url.ts';
import { expectRefusal } from '../cli/helpers.js';
import { instance } from '../support/instances.js';

test.each([
  ['postgres://user:secret@db.example:5432/witness', 'postgres://user@db.example:5432/witness'],
  ['postgresql://user:se:cr%40et@[::1]/witness?sslmode=verify-full', 'postgresql://user@[::1]/witness'],
  ['postgres://user@db.example/witness?password=secret', 'postgres://user@db.example/witness'],
  ['postgres://:secret@/witness?host=/run/db', 'postgres://@/witness'],
])('%s is shown as %s', (url, shown) => {
  checkPostgresUrl(url);
  expect(withoutSecrets(url)).toBe(shown);
});

test.each([
  ...['a@secret', 'a/secret', '1/secret', '1?secret', 'a#secret', 'a secret', '%secret'].map(
    (password) => `postgres://user:${password}@db.example/witness`,
  ),
  'postgres://user:secret',
  'postgres:/user:secret@db.example/witness',
  ' postgres://user:secret@db.example/witness',
  'mysql://user:secret@db.example/witness',
  'jdbc:postgresql://db.example/witness?password=secret',
  'host=db.example password=secret',
])('the state %j is refused and not quoted', (state) => {
  expect(() => instance({ state }).config()).toThrow(/^(?!.*secret).*state: write postgres:/);
});

test.each([
  ['state import --from sqlite', /takes a file/],
  ['state import --from litewitness', /takes a file/],
  ['state import --from sqlite state.db', /Unexpected argument/],
  ['state', /Unknown command/],
])('a URL after "%s" is refused and not quoted', async (line, cause) => {
  const result = await instance().command([...line.split(' '), 'postgres://user:secret@db.example/witness']);
  expectRefusal(result, 2, cause);
  expect(result.stderr).not.toContain('secret');
});
