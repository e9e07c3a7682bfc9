// Counts what a witness asks of the simulated device in an hour of a fake clock, for the table in docs/yubihsm.md.

import { expect, onTestFinished, test, vi } from 'vitest';
import { openEngine } from '../../src/service/open.ts';
import { Anchor } from '../../src/state/anchor.ts';
import { tree } from '../engine/helpers.js';
import { readPage } from '../support/manual.js';
import { site, tokenKey } from '../support/site.js';
import { yubihsmToken } from './yubihsm/token.js';

const HOUR = 3600;

test.each([
  ['none', Infinity, 300],
  ['one an hour', HOUR, 300],
  ['one a minute', 60, 300],
  ['one every 10 s', 10, 300],
  ['one a minute', 60, 3600],
  ['one a minute', 60, 0],
])(
  'the manual has the load for checkpoints: %s (%d s), anchored every %d s',
  async (rate, gap, everySeconds) => {
    const token = await yubihsmToken({ signMs: 0 });
    const w = site({ keys: [tokenKey(token.uri())], anchor: { everySeconds } });
    await w.init();
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'Date'] });
    const updates = vi.spyOn(Anchor.prototype, 'update');
    onTestFinished(() => (vi.useRealTimers(), updates.mockRestore()));
    const engine = await openEngine(w.config());
    onTestFinished(() => engine.close());

    let size = 1;
    await engine.addCheckpoint(tree(size).request(0n));
    async function pass(seconds) {
      for (let second = 10; second <= seconds; second += 10) {
        token.device.idle(10_000);
        vi.advanceTimersByTime(10_000);
        await Promise.all(updates.mock.results.map(({ value }) => value));
        if (second % gap === 0) await engine.addCheckpoint(tree(++size).request(BigInt(size - 1)));
      }
    }
    // This leads into the steady state.
    await pass(Math.max(everySeconds, Number.isFinite(gap) ? gap : 0));
    const { commands, writes } = await token.cost(() => pass(HOUR));
    const total = Object.values(commands).reduce((sum, count) => sum + count, 0);
    const daily = [total, commands.signEddsa ?? 0, writes].map((count) => (24 * count).toLocaleString('en'));
    const row = `| ${[rate, everySeconds, ...daily].join(' | ')} |`;
    expect(readPage('docs/yubihsm.md').includes(row), row).toBe(true);
  },
);
