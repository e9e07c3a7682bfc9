// The table of differences in docs/interop.md is the one list of them.

import { readFileSync } from 'node:fs';
import { expect } from 'vitest';

const PAGE = readFileSync(new URL('../../docs/interop.md', import.meta.url), 'utf8');
const ROWS = PAGE.split(/^## /m)
  .find((section) => section.startsWith('Differences\n'))
  .split('\n')
  .filter((line) => line.startsWith('|'))
  .slice(2)
  .map((line) => line.split('|').map((cell) => cell.trim()))
  .map(([, peer, name, ours, theirs, basis]) => ({ peer, name, ours, theirs, basis }));

export const listedPeers = () => [...new Set(ROWS.map(({ peer }) => peer))];

/** Takes all the `{ name, ours, theirs }` seen with a peer. Fails on an unlisted difference, and on a stale row. */
export function expectListed(peer, outcomes) {
  const rows = ROWS.filter((row) => row.peer === peer);
  const show = ({ name, ours, theirs }) => `${name} | ${ours} | ${theirs}`;
  const seen = outcomes.filter(({ ours, theirs }) => ours !== theirs).map(show);
  expect([...new Set(seen)].sort(), `the differences from ${peer}`).toEqual(rows.map(show).sort());
  for (const { name, basis } of rows)
    expect(basis, name).toMatch(/^(?:tlog-[a-z]+|signed-note|Our choice)\b/);
}
