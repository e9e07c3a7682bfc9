import { mkdirSync, renameSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { cachedOverview } from '../../src/server/overview.ts';
import { readiness } from '../../src/server/readiness.ts';
import { expect, test } from 'vitest';
import { Anchor } from '../../src/state/anchor.ts';
import { Engine } from '../../src/engine/engine.ts';
import { learnList } from '../../src/service/learn-logs.ts';
import { adminRoutes } from '../../src/server/admin.ts';
import { Metrics } from '../../src/server/metrics.ts';
import { anchorFile } from '../../src/store/anchor-file.ts';
import { entry, ORIGIN, tree, witness } from '../engine/helpers.js';
import { post, tempWitness } from '../support/command.js';
import { outcome } from '../support/engine.js';
import { fails } from '../support/faults.js';
import { listOf } from '../../harness/lists.js';
import { readPage } from '../support/manual.js';
import { tempDir } from '../support/temp.js';

/** The values by series, such as `cosigner_logs{status="held"}`. */
const samples = (text) =>
  Object.fromEntries(
    [...text.matchAll(/^(cosigner_.*) (\S+)$/gm)].map(([, key, value]) => [key, Number(value)]),
  );

const NO_LINKS = { lists: new Map(), bastions: new Map() };

test('serves metrics and health on the admin listener alone, with all that the alerts and the manual name', async () => {
  const log = tree(3, 'leaf', 'log.example/"a"\\');
  const config = { adminListen: '127.0.0.1:0', logLists: ['list.txt'] };
  const made = await tempWitness({ config });
  writeFileSync(join(made.dir, 'list.txt'), listOf([log]));
  const server = await made.serve();
  await server.logged({ msg: 'list read' });
  const { adminUrl } = server.listening;
  const before = Math.floor(Date.now() / 1000);
  await server.add(log.request());
  await server.add(log.request());
  await server.add(tree(3, 'fork', log.origin).request(3n));
  await server.add(tree(1, 'leaf', 'stranger.example').request());
  await post(`${server.url}/stranger?stranger`, 'stranger');

  const scrape = async () => (await fetch(`${adminUrl}/metrics`)).text();
  const text = await scrape();
  const origin = `{origin=${JSON.stringify(log.origin)}}`;
  expect(samples(text)).toMatchObject({
    'cosigner_requests_total{route="add-checkpoint",status="200",outcome="ok"}': 1,
    'cosigner_requests_total{route="add-checkpoint",status="409",outcome="conflict"}': 1,
    'cosigner_requests_total{route="add-checkpoint",status="422",outcome="inconsistent"}': 1,
    'cosigner_requests_total{route="add-checkpoint",status="404",outcome="unknown-log"}': 1,
    'cosigner_requests_total{route="none",status="404",outcome="other"}': 1,
    'cosigner_sign_seconds_count{algorithm="ed25519"}': 1,
    'cosigner_sign_seconds_count{algorithm="ml-dsa-44"}': 1,
    cosigner_commit_seconds_count: 1,
    'cosigner_queue_depth{kind="growth"}': 0,
    cosigner_forks: 1,
    'cosigner_logs{status="active"}': 1,
    [`cosigner_log_size${origin}`]: 3,
    'cosigner_list_age_seconds{list="list.txt"}': expect.any(Number),
  });
  expect(samples(text)[`cosigner_log_last_success_timestamp_seconds${origin}`]).toBeGreaterThanOrEqual(
    before,
  );
  expect(text).not.toContain('stranger');

  const names = (source) => [...new Set(source.match(/\bcosigner_\w+/g))].sort();
  const declared = names(text.match(/^# TYPE .*/gm).join());
  // The mirror's own tests check its series.
  const alerted = names(readPage('deploy/alerts.yml')).filter((name) => !name.startsWith('cosigner_mirror_'));
  expect(alerted.length).toBeGreaterThan(5);
  expect(names(text)).toEqual(expect.arrayContaining(alerted));
  expect(names(readPage('docs/monitoring.md'))).toEqual(declared);

  const status = async (url) => (await fetch(url)).status;
  for (const path of ['/metrics', '/healthz', '/readyz'])
    expect([await status(adminUrl + path), await status(server.url + path)]).toEqual([200, 404]);
  expect((await post(`${adminUrl}/add-checkpoint`, log.request())).status).toBe(404);

  renameSync(join(made.dir, 'state.db'), join(made.dir, 'moved.db'));
  expect([await status(`${adminUrl}/healthz`), await status(`${adminUrl}/readyz`)]).toEqual([200, 503]);
  expect(samples(await scrape()).cosigner_state_readable).toBe(0);
});

test('at most 1,000 logs have series: the configured ones, and then those signed last', async () => {
  const w = await witness();
  await w.add(tree(1).request());
  const listed = Array.from({ length: 1002 }, (_, i) => tree(1, 'leaf', `listed.example/${i}`));
  await learnList(
    w.engine.state,
    w.engine.logs,
    listed.map((log) => entry(log)),
    'list',
  );
  for (const log of listed) {
    w.clock.advance(1000);
    await w.add(log.request());
  }
  const { body } = await new Metrics().render(
    w.engine,
    cachedOverview(w.engine.state, w.engine.logs),
    NO_LINKS,
  );
  const origins = body.match(/(?<=^cosigner_log_size\{origin=")[^"]*/gm);
  expect(origins.sort()).toEqual([ORIGIN, ...listed.slice(3).map(({ origin }) => origin)].sort());
  expect(samples(body)['cosigner_logs{status="active"}']).toBe(1003);
});

/** An engine that has signed once, with its anchor in a folder of its own. */
async function anchored() {
  const w = await witness();
  const { keys, state } = w.engine;
  const volume = join(tempDir(), 'volume');
  mkdirSync(volume);
  const place = anchorFile(join(volume, 'anchor.db'));
  const anchor = new Anchor(state, keys, { places: [place], everySeconds: 0 });
  await anchor.open({ join: true });
  const engine = await Engine.open({ keys, state, anchor, logs: [entry(tree(0))], clock: w.clock });
  await engine.addCheckpoint(tree(1).request());
  const route = adminRoutes(
    engine,
    cachedOverview(engine.state, engine.logs),
    new Metrics(),
    () => NO_LINKS,
  )('/readyz');
  const grow = (size) => outcome(engine.addCheckpoint(tree(size).request(BigInt(size - 1))));
  return { ...w, volume, place, grow, ready: () => route.run() };
}

const READY = { status: 200, body: 'signer: ok\nstore: ok\nanchor: ok\nclock: ok\n' };

/** Each makes a part unwell, and gives what heals it. */
const FAULTS = {
  'signer: it fails': (w) => {
    w.signer.fault = fails('two\nlines');
    return () => (w.signer.fault = undefined);
  },
  'store: it cannot be read': (w) => {
    w.store.faults.read = fails('I/O error');
    return () => delete w.store.faults.read;
  },
  'store: a write has failed': async (w) => {
    w.store.faults.write = fails('disk full');
    await w.grow(2);
    return () => delete w.store.faults.write;
  },
  'anchor: its volume is away': (w) => {
    renameSync(w.volume, `${w.volume}.away`);
    return () => renameSync(`${w.volume}.away`, w.volume);
  },
  'anchor: a write has failed': async (w) => {
    const { add } = w.place;
    w.place.add = fails('read-only');
    await w.grow(2);
    return () => (w.place.add = add);
  },
  'clock: it is behind': (w) => {
    w.clock.advance(-61_000);
    return () => w.clock.advance(61_000);
  },
};

test.each(Object.keys(FAULTS))('/readyz tells of a fault, and of its end: %s', async (fault) => {
  const w = await anchored();
  expect(await w.ready()).toEqual(READY);
  const heal = await FAULTS[fault](w);
  const { status, body } = await w.ready();
  expect([status, body.split('\n').length]).toEqual([503, 5]);
  expect(body.split('\n').find((line) => !line.endsWith(': ok'))).toMatch(
    new RegExp(`^${fault.split(':')[0]}: `),
  );
  heal();
  expect(await w.ready()).toEqual(READY);
  expect(await w.grow(Number((await w.head()).size) + 1)).toBe('ok');
});

test('/readyz tells of a halted state', async () => {
  const w = await witness();
  await w.engine.state.amend('halted', (now) => ({
    ...now,
    halt: { kind: 'inherited', finding: 'a finding' },
  }));
  expect((await readiness(w.engine, async () => [])).anchor).toContain('this state signs nothing: a finding');
});
