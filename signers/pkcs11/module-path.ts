// This file locates the vendor's PKCS#11 module from the `module-path` or `module-name` of a URI.

import { existsSync } from 'node:fs';
import { machine } from 'node:os';
import { join, resolve } from 'node:path';
import { SignerError } from '../signer.ts';
import type { Pkcs11Uri } from './uri.ts';

/** The file of the vendor's module. A name is looked for only where the system keeps libraries. */
export function findModule(module: Pkcs11Uri['module'], baseDir: string): string {
  if ('path' in module) {
    const path = resolve(baseDir, module.path);
    if (existsSync(path)) return path;
    throw new SignerError('config', `there is no PKCS#11 module at ${path}: install it, or correct module-path`);
  }
  const roots = [`/usr/lib/${machine()}-linux-gnu`, '/usr/lib64', '/usr/lib', '/usr/local/lib'];
  const files = [`${module.name}.so`, `lib${module.name}.so`];
  const found = roots
    .flatMap((root) => [join(root, 'pkcs11'), join(root, 'softhsm'), root])
    .flatMap((folder) => files.map((file) => join(folder, file)))
    .find((path) => existsSync(path));
  if (found) return found;
  throw new SignerError(
    'config',
    `found no ${files.join(' or ')} under ${roots.join(', ')}: install the module, or give its module-path`,
  );
}
