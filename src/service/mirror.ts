// Opens a mirror from its config. Only a mirror's config leads here, so a witness loads none of src/mirror.

import { mkdirSync } from 'node:fs';
import { type Config, pathIn } from '../config/load.ts';
import { within } from '../errors.ts';
import { fileError } from '../files.ts';
import { folderStorage } from '../mirror/folder-storage.ts';
import { Mirror } from '../mirror/mirror.ts';
import { mirrorRoutes } from '../mirror/routes.ts';
import { probe, type Storage } from '../mirror/storage.ts';
import { admitInTurns } from '../mirror/turns.ts';
import { LIMITS } from '../mirror/upload-bodies.ts';
import type { Admit, Router } from '../server/handler.ts';
import type { Metrics } from '../server/metrics.ts';
import type { Overview } from '../server/overview.ts';
import { openEngine, type OpenOptions } from './open.ts';

export async function openStorage(config: Config): Promise<Storage> {
  const place = config.mirror?.storage ?? '';
  if (!place.startsWith('s3://')) return folderStorage(pathIn(config, place));
  const { s3Storage } = await import('../mirror/s3-storage.ts');
  return within(`${config.file}: mirror.storage`, () => s3Storage(place), 'config');
}

/** For `init`: makes the folder, and shows that the storage works. */
export async function prepareStorage(config: Config): Promise<void> {
  const storage = await openStorage(config);
  try {
    if (!storage.name.startsWith('s3://')) mkdirSync(storage.name, { recursive: true });
  } catch (error) {
    throw fileError('create', storage.name, error);
  }
  await probe(storage);
}

export async function openMirror(
  config: Config,
  options: OpenOptions = {},
  storage?: Storage,
): Promise<Mirror> {
  storage ??= await openStorage(config);
  const engine = await openEngine(config, {
    ...options,
    role: 'mirror',
    check: (statement) => mirror.check(statement),
  });
  const mirror: Mirror = new Mirror(engine, storage);
  return mirror;
}

/** What a mirror adds to `serve`. */
export async function serveMirror(
  mirror: Mirror,
  witness: Router,
  overview: Overview,
  metrics: Metrics | undefined,
): Promise<{ routes: Router; admit: Admit; probe: () => Promise<void>; requestMs: number }> {
  if (metrics) (await import('../mirror/metrics.ts')).registerMetrics(mirror, overview, metrics.registry);
  return {
    routes: mirrorRoutes(mirror, witness),
    admit: admitInTurns(),
    probe: () => probe(mirror.storage),
    // The listener waits longer than an upload may take, so that its sender is told how far it got.
    requestMs: 2 * LIMITS.uploadMs,
  };
}
