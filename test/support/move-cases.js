// What `state import` must do with one of our own states, whatever the two stores are.

import { existsSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { moveIn } from '../../src/operations/move.ts';
import { storedTop } from '../../src/service/open.ts';
import { learnList } from '../../src/service/learn-logs.ts';
import { releaseAll } from '../../src/operations/holds.ts';
import { logNamed } from '../../src/state/head.ts';
import { originHash } from '../../src/formats/checkpoint.ts';
import { FORK, interrupt, onWrite, OTHER } from './site.js';
import { expectRefusal } from '../cli/helpers.js';
import { entry, ORIGIN, refusal, tree } from '../engine/helpers.js';
import { outcome } from './engine.js';
import { instance, sibling } from './instances.js';
import { tempDir } from './temp.js';

const move = (from, to, options) =>
  to.withKeys((keys) =>
    moveIn(to.config(), keys, { source: from.settings.state, anchor: from.path('anchor.db'), ...options }),
  );

const contents = (w) =>
  w.state((state) =>
    state.use(async (store) => ({
      head: (await store.read({ heads: [originHash(ORIGIN)] })).heads.get(originHash(ORIGIN)),
      logs: await store.logs(),
      evidence: await store.evidence(),
    })),
  );

/**
 * A kind of store has a `name` for --from, `fresh()` for an unused location, `isUnused(location)`, and
 * `snapshot(location)`, which gives a function that restores it.
 */
export function moveCases(source, target) {
  /** The source has cosigned size 5, and `restore` takes it back to size 3. */
  async function sites() {
    const from = instance({ state: await source.fresh() });
    await from.init();
    await from.sign(tree(3));
    const restore = await source.snapshot(from.settings.state);
    await from.sign(tree(5), 3n);
    return { from, to: sibling(from, { state: await target.fresh() }), restore };
  }
  const command = (from, to, ...args) =>
    to.command(['state', 'import', '--from', source.name, from.settings.state, ...args]);

  async function expectMoved(from, to) {
    await expect(from.open()).rejects.toEqual(refusal('held', 'has moved it'));
    expect(await outcome(to.sign(FORK, 3n))).toBe('conflict');
    expect(await outcome(to.sign(tree(6), 5n))).toBe('ok');
  }

  describe(`from ${source.name} to ${target.name}`, () => {
    test('a dry run makes nothing, and a move there and back keeps trees, logs and evidence', async () => {
      const { from, to } = await sites();
      await from.run(async (engine) => {
        await learnList(engine.state, engine.logs, [entry(tree(0, 'leaf', 'listed.example'))], 'list');
        await outcome(engine.addCheckpoint(tree(5, 'fork').request(5n)));
      });
      const [before, header] = [await contents(from), await from.header()];
      expect([before.logs.length, before.evidence.length]).toEqual([1, 1]);
      const args = ['--anchor', from.path('anchor.db'), '--json'];
      const dry = await command(from, to, ...args, '--dry-run');
      expect(JSON.parse(dry.stdout)).toEqual({ dryRun: true, trees: 1 });
      expect([await target.isUnused(to.settings.state), to.has('anchor.db')]).toEqual([true, false]);
      expect(await from.header()).toEqual(header);

      expect(JSON.parse((await command(from, to, ...args)).stdout)).toEqual({ dryRun: false, trees: 1 });
      expect(await contents(to)).toEqual(before);
      await expectMoved(from, to);
      expectRefusal(await command(from, to, ...args), 2, /already/);

      await move(to, from);
      await expect(to.open()).rejects.toEqual(refusal('held', 'has moved it'));
      expect(await outcome(from.sign(tree(7), 5n))).toBe('conflict');
      expect(await outcome(from.sign(tree(7), 6n))).toBe('ok');
    });

    test('beside a running server, the copy has all that the source signed', async () => {
      const { from, to } = await sites();
      const server = await from.serve();
      const log = tree(5);
      const grow = async () => (await server.add(log.append('more').request(log.size - 1n))).status;
      const statuses = [];
      const stop = onWrite(async (real) => {
        if (!statuses.includes(503)) statuses.push(await grow());
        return real();
      });
      // The config has been edited in place, so the two share an anchor.
      const old = { ...from, settings: { ...from.settings } };
      from.settings.state = to.settings.state;
      await move(old, from);
      stop();
      expect(statuses).toEqual([200, 200, 503]);
      await server.stop();
      expect((await contents(from)).head.size).toBe(7n);
      expect(await outcome(from.sign(log, 7n))).toBe('ok');
    });

    test('the source moves only once, and no earlier copy of it signs or moves', async () => {
      const { from, to } = await sites();
      const elsewhere = sibling(from, { state: await target.fresh() });
      const restore = await source.snapshot(from.settings.state);
      await move(from, to);
      await expect(move(from, elsewhere)).rejects.toEqual(refusal('held', 'has moved it'));
      await restore();
      await expect(move(from, elsewhere)).rejects.toEqual(refusal('held', 'does not agree'));
      await expect(from.open()).rejects.toEqual(refusal('held', 'not the state that its anchor names'));
    });

    test.each([
      ['restored', ({ restore }) => restore(), 'does not agree'],
      ['without its anchor', ({ from }) => rmSync(from.path('anchor.db')), '--anchor'],
      [
        'halted',
        ({ from }) =>
          from.state((s) => s.amend('halted', (now) => ({ ...now, halt: { kind: 'rolled back' } }))),
        'rolled back',
      ],
      [
        'damaged',
        ({ from }) =>
          from.state(async (s) => {
            const head = { log: logNamed(OTHER), to: (await contents(from)).head };
            await s.change(undefined, () => ({ kind: 'written', head }));
          }),
        'damaged',
      ],
    ])('a source that is %s is refused, and is not marked', async (_, harm, cause) => {
      const made = await sites();
      await harm(made);
      await expect(move(made.from, made.to)).rejects.toEqual(refusal('held', cause));
      expect((await made.from.header()).identity.halt?.kind).not.toBe('moved');
      expect(await target.isUnused(made.to.settings.state)).toBe(true);
    });

    test('a held log stays held', async () => {
      const { from, to } = await sites();
      await from.accept();
      await move(from, to);
      expect(await outcome(to.sign(tree(6), 5n))).toBe('held');
    });

    test('a target that init has made is taken over, and one that has signed is not', async () => {
      const { from, to } = await sites();
      const used = sibling(from, { state: await target.fresh() });
      await used.init(true);
      await used.sign(tree(1, 'leaf', OTHER));
      await expect(move(from, used)).rejects.toEqual(refusal('config', 'has signed'));
      await expect(move(from, from)).rejects.toEqual(refusal('config', 'the state of this config'));
      await to.init();
      await move(from, to);
      await expectMoved(from, to);
    });

    test('a move back that would lower a tree is refused while its source can still go on', async () => {
      const { from, to } = await sites();
      await from.backUp('backup.db');
      await from.sign(tree(7), 5n);
      await move(from, to);
      to.settings.state = from.path('backup.db');
      await to.accept();
      await to.state(releaseAll);
      await expect(move(to, from)).rejects.toEqual(refusal('config', 'would lower'));
      expect(await outcome(to.sign(tree(6), 5n))).toBe('ok');
    });

    const steps = ['halting the target', 'marking the source', 'the copy', 'naming its ledger'];
    test.each(steps.flatMap((step, i) => ['before', 'after'].map((when) => [when, step, i + 1])))(
      'after a failure %s the write for %s, at most one can sign, and running it again finishes',
      async (when, _, failing) => {
        const { from, to } = await sites();
        expect(await interrupt(() => move(from, to), when, failing)).toBe(true);
        const headers = [await from.header(), (await storedTop(to.config())).header];
        const running = headers.filter((header) => header && header.identity.halt === undefined);
        expect(running.length).toBeLessThan(2);
        for (const { revisions } of running) expect(revisions).toBeGreaterThan(0);
        expect(await move(from, to)).toBe(1);
        const { id } = (await to.header()).identity;
        for (const w of [from, to]) expect(await w.records()).toMatchObject([{ id }]);
        await expectMoved(from, to);
      },
    );

    test("after a failure at the source's anchor, running it again finishes", async () => {
      const { from, to } = await sites();
      const [anchor, aside] = [from.path('anchor.db'), from.path('aside')];
      const stop = onWrite((real, count) => {
        if (count === steps.length) {
          renameSync(anchor, aside);
          writeFileSync(anchor, 'unreadable');
        }
        return real();
      });
      await expect(move(from, to)).rejects.toEqual(refusal('unavailable', 'anchor'));
      stop();
      renameSync(aside, anchor);
      await move(from, to);
      expect(await from.records()).toMatchObject([{ id: (await to.header()).identity.id }]);
      await expectMoved(from, to);
    });

    test('of two imports into different targets, only one finishes', async () => {
      const { from, to } = await sites();
      const loser = sibling(from, { state: await target.fresh() });
      onWrite(async (real, count) => (count === 2 && (await move(from, to)), real()));
      await expect(move(from, loser)).rejects.toEqual(refusal('held', 'has moved it'));
      await expect(loser.open()).rejects.toEqual(refusal('held', 'unfinished copy'));
      await expect(loser.accept()).rejects.toEqual(refusal('held', 'source may still sign'));
      await expectMoved(from, to);
    });

    test('of two imports into one target, the slower finds the move done', async () => {
      const { from, to } = await sites();
      const stop = onWrite(async (real, count) => (count === 2 && (await move(from, to)), real()));
      await expect(move(from, to)).rejects.toEqual(refusal('config', 'already'));
      stop();
      await expectMoved(from, to);
    });
  });
}

export const SQLITE = {
  name: 'sqlite',
  fresh: () => join(tempDir(), 'state.db'),
  isUnused: (path) => !existsSync(path),
  snapshot(path) {
    const bytes = readFileSync(path);
    return () => writeFileSync(path, bytes);
  },
};
