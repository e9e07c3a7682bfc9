// This file locates the vendor's PKCS#11 module from the `module-path` or `module-name` of a URI.

import { existsSync, readdirSync, realpathSync, statSync } from 'node:fs';
import { machine } from 'node:os';
import { basename, join } from 'node:path';
import { resolvePath } from '../paths.ts';
import { SignerError } from '../signer.ts';
import { list, quote } from './token.ts';
import type { Pkcs11Uri } from './uri.ts';

/** The file of the vendor's module. Without a path, a name is looked for where the system keeps libraries. */
export function findModule(module: Pkcs11Uri['module'], baseDir: string): string {
  if (module.path === undefined) {
    const roots = [`/usr/lib/${machine()}-linux-gnu`, '/usr/lib64', '/usr/lib', '/usr/local/lib'];
    const folders = roots.flatMap((root) => [join(root, 'pkcs11'), join(root, 'softhsm'), root]);
    return byName(module.name, folders, `under ${roots.join(', ')}`);
  }
  const path = resolvePath(baseDir, module.path);
  if (!existsSync(path)) {
    throw new SignerError(
      'config',
      `there is no PKCS#11 module at ${path}: install it, or correct module-path`,
    );
  }
  if (!statSync(path).isDirectory()) return path;
  return module.name ? byName(module.name, [path], `in ${path}`) : onlyModule(path);
}

/** The name's case does not matter, but a file that is spelt exactly so comes first. */
function byName(name: string, folders: string[], where: string): string {
  const files = [`${name}.so`, `lib${name}.so`];
  const matches = (path: string): boolean =>
    files.some((file) => file.toLowerCase() === basename(path).toLowerCase());
  const found =
    folders.flatMap((folder) => files.map((file) => join(folder, file))).find((path) => existsSync(path)) ??
    folders.flatMap(libraries).find(matches);
  if (found) return found;
  throw new SignerError(
    'config',
    `found no ${files.join(' or ')} ${where}: install the module, or give its module-path`,
  );
}

/** Loading a library runs its code, so those of a folder are not tried one after another. */
function onlyModule(folder: string): string {
  const found = libraries(folder);
  if (found[0] && new Set(found.map((path) => realpathSync(path))).size === 1) return found[0];
  const names = list(found, (path) => quote(basename(path)));
  throw new SignerError(
    'config',
    names
      ? `the folder ${folder} holds several modules: ${names}; add module-name`
      : `found no .so file in the folder ${folder}: install the module, or correct module-path`,
  );
}

/** The .so files in a folder. A folder that cannot be read has none. */
function libraries(folder: string): string[] {
  try {
    return readdirSync(folder)
      .filter((file) => /\.so$/i.test(file))
      .sort()
      .map((file) => join(folder, file))
      .filter((path) => existsSync(path));
  } catch {
    return [];
  }
}
