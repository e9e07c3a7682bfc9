// Making a config's state and anchor agree again, whatever has become of either.

import { existsSync } from 'node:fs';
import { Anchor, readAnchor } from '../state/anchor.ts';
import type { OwnKey } from '../engine/keys.ts';
import { acceptState } from './holds.ts';
import { anchorFile } from '../store/anchor-file.ts';
import { isCorruption, moveAside } from '../store/sqlite-file.ts';
import { sqliteStore } from '../store/sqlite.ts';
import { anchorPath, chooseAnchor, possiblePlaces, prepareAnchorFolder } from '../service/anchor.ts';
import { type Config, statePath } from '../config/load.ts';
import { withState } from '../service/open.ts';

/** Holds every log. Corrupt files are renamed and not deleted: this gives their new paths. */
export async function accept(config: Config, keys: readonly OwnKey[]): Promise<string[]> {
  prepareAnchorFolder(config);
  const aside = await asideIfCorrupt(anchorPath(config), (path) =>
    anchorFile(path)
      .list()
      .then(() => false),
  );
  const records = await readAnchor(await possiblePlaces(config, keys), { name: config.name, keys });
  const path = statePath(config);
  if (path !== undefined) aside.push(...(await asideIfCorrupt(path, isDamaged)));
  const settings = await chooseAnchor(config, keys);
  await withState(
    config,
    async (state) => {
      await acceptState(
        state,
        keys,
        records.map((record) => record.state),
      );
      if (settings) await new Anchor(state, keys, settings).open({ adopt: true });
    },
    true,
  );
  return aside;
}

async function asideIfCorrupt(path: string, check: (path: string) => Promise<boolean>): Promise<string[]> {
  return existsSync(path) && (await check(path).catch(isCorruption)) ? [moveAside(path)] : [];
}

async function isDamaged(path: string): Promise<boolean> {
  const store = sqliteStore(path, { create: true });
  try {
    return (await store.audit()).damage !== undefined;
  } finally {
    await store.close();
  }
}
