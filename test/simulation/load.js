// Bundles the simulation with the source into a temporary file, with devices.js in place of the drivers.

import { mkdtempSync, readFileSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import { build } from 'rolldown';

const ROOT = fileURLToPath(new URL('../..', import.meta.url));
const DEVICES = JSON.stringify(join(ROOT, 'test/simulation/devices.js'));
const DRIVERS = {
  'src/store/sqlite.ts': 'inSqlite',
  'src/store/anchor-file.ts': 'anchorFile',
  'src/mirror/folder-storage.ts': 'folderStorage',
  'signers/pkcs11/signer.ts': 'isPkcs11Signer, openPkcs11Signer',
};

/** Each patch is a file in src/, a text that occurs once in it, and what replaces that text in the bundle. */
export async function loadSimulation(patches = []) {
  const patched = new Map(
    Object.entries(DRIVERS).map(([file, names]) => [
      join(ROOT, file),
      `export { ${names} } from ${DEVICES};`,
    ]),
  );
  for (const [file, text, replacement] of patches) {
    const path = join(ROOT, 'src', file);
    const parts = (patched.get(path) ?? readFileSync(path, 'utf8')).split(text);
    if (parts.length !== 2) throw new Error(`"${text}" occurs ${parts.length - 1} times in src/${file}`);
    patched.set(path, parts.join(replacement));
  }
  const folder = mkdtempSync(join(tmpdir(), 'cosigner-simulation-'));
  try {
    symlinkSync(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
    const file = join(folder, 'simulate.mjs');
    await build({
      input: join(ROOT, 'test/simulation/simulate.js'),
      platform: 'node',
      external: /^[@a-z]/,
      plugins: [{ name: 'patches', load: (path) => patched.get(path) }],
      output: { file, codeSplitting: false },
    });
    return await import(pathToFileURL(file));
  } finally {
    rmSync(folder, { recursive: true, force: true });
  }
}
