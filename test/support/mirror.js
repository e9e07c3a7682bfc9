// A mirror in this process, behind a real listener, and a client for any mirror's URL.

import { readdirSync, readFileSync } from 'node:fs';
import { join, relative } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { originHash } from '../../src/formats/checkpoint.ts';
import { mirrorRoutes } from '../../src/mirror/routes.ts';
import { admitInTurns } from '../../src/mirror/turns.ts';
import { LIMITS, UploadBodies } from '../../src/mirror/upload-bodies.ts';
import { routeHandler } from '../../src/server/handler.ts';
import { listen } from '../../src/server/listen.ts';
import { publicRoutes } from '../../src/server/routes.ts';
import { openMirror, openStorage } from '../../src/service/mirror.ts';
import { fileKey, site } from './site.js';
import { tempDir } from './temp.js';

export function mirrorClient(url) {
  async function post(route, body, headers) {
    const response = await fetch(`${url}/${route}`, { method: 'POST', body, headers, duplex: 'half' });
    return { status: response.status, headers: response.headers, body: await response.text() };
  }
  const get = (log, path) => fetch(`${url}/${originHash(log.origin)}/${path}`);
  const pend = (log, oldSize) => post('add-checkpoint', log.request(oldSize));
  const upload = (body, headers) => post('add-entries', body, headers);

  /** Does what a CA does, going on from whatever the mirror has. Gives the last reply. */
  async function submit(log) {
    let reply = await pend(log);
    if (reply.status === 409) reply = await pend(log, Number(reply.body));
    if (reply.status !== 200) return reply;
    reply = await upload(log.upload(log.size));
    for (let tries = 0; [202, 409].includes(reply.status) && tries < 1000; tries++)
      reply = await upload(log.upload(Number(reply.body.split('\n')[1]), { packages: 32 }));
    return reply;
  }

  /** Checks that every file of the log's tree is served, as it is or as the start of a full one. */
  async function expectServed(log) {
    const folder = tempDir();
    log.writeTiles(folder);
    for (const path of filesIn(folder).filter((name) => name !== 'checkpoint')) {
      const expected = readFileSync(join(folder, path));
      let response = await get(log, path);
      const fallsBack = response.status === 404 && path.includes('.p/');
      if (fallsBack) response = await get(log, path.replace(/\.p\/\d+$/, ''));
      const bytes = Buffer.from(await response.arrayBuffer());
      expect(response.status, path).toBe(200);
      expect((fallsBack ? bytes.subarray(0, expected.length) : bytes).equals(expected), path).toBe(true);
    }
  }
  return { url, post, get, pend, upload, submit, expectServed };
}

export const filesIn = (folder) =>
  readdirSync(folder, { recursive: true, withFileTypes: true })
    .filter((entry) => entry.isFile())
    .map((entry) => relative(folder, join(entry.parentPath, entry.name)))
    .sort();

/** A mirror's folder after `init`. Its key is Ed25519, which is quick, unless `changes` has `keys`. */
export async function mirrorSite(logs, changes = {}) {
  const entries = logs.map(({ origin, vkey }) => ({ origin, keys: [vkey] }));
  const made = site({
    logs: entries,
    keys: [fileKey()],
    ledger: 'ledger.db',
    mirror: { storage: 'tiles' },
    ...changes,
  });
  await made.init();
  return made;
}

/** Serves a site until the test ends, or `stop()`. `wrap` may replace the storage, and `limits` those on uploads. */
export async function serveSite(made, { wrap = (storage) => storage, limits } = {}) {
  const onAlarm = (alarm) => made.alarms.push(alarm);
  const mirror = await openMirror(
    made.config(),
    { clock: made.clock, onAlarm },
    wrap(await openStorage(made.config())),
  );
  const routes = mirrorRoutes(
    mirror,
    publicRoutes(mirror.engine, 'bare'),
    new UploadBodies({ ...LIMITS, ...limits }),
  );
  const listener = await listen(
    routeHandler(routes, {}, admitInTurns()),
    { host: '127.0.0.1', port: 0 },
    60_000,
  );
  let stopped;
  const stop = () => (stopped ??= listener.close().then(() => mirror.engine.close()));
  onTestFinished(stop);
  const file = (log, path = '') => made.path(join('tiles', originHash(log.origin), path));
  return { ...mirrorClient(listener.url), site: made, mirror, stop, file };
}

export const tempMirror = async (logs, { config, ...options } = {}) =>
  serveSite(await mirrorSite(logs, config), options);
