import { execFileSync } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, renameSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { tempToken } from './softhsm.js';

const SOURCE = fileURLToPath(new URL('shim.c', import.meta.url));
const SCRIPT = fileURLToPath(new URL('shim-ml-dsa.js', import.meta.url));
const CACHE = fileURLToPath(new URL('../../.cache', import.meta.url));

/** Parallel tests may both compile it; the rename lets neither load half a file. */
function compile(softhsm) {
  const paths = Object.entries({ SOFTHSM: softhsm, NODE: process.execPath, SCRIPT }).map(
    ([name, path]) => `-D${name}=${JSON.stringify(path)}`,
  );
  const version = createHash('sha256').update(readFileSync(SOURCE)).update(paths.join()).digest('hex');
  const module = join(CACHE, `shim-${version.slice(0, 16)}.so`);
  if (existsSync(module)) return module;
  mkdirSync(CACHE, { recursive: true });
  const draft = `${module}.${randomUUID()}`;
  const flags = ['-shared', '-fPIC', '-I/usr/include/p11-kit-1', ...paths];
  execFileSync('cc', [...flags, '-o', draft, SOURCE, '-ldl']);
  renameSync(draft, module);
  return module;
}

/**
 * Like `tempToken`, but reached through shim.c. `set` throws switches at any time; `false` turns one off.
 *
 * - `true`, for faults: hang, hangAtStart, hangAtEnd, crash, wrongSignature, removed, noSlots, expired,
 *   loggedOut, print, pauseRead (reading a CKA_VALUE waits while it is on), and typing (so does the PIN pad)
 * - `true`, once SoftHSM has judged the PIN: hangAtLogin, hangAtKeyLogin, crashAtLogin, alreadyLoggedIn
 * - `true`, for habits: noDataObjects, noPrivateData, hideValue (of an ML-DSA public object),
 *   visibleKey (a generated key shows without a login), yubihsm (has that model, and hangs once it has
 *   refused CKA_PRIVATE), ignoreDataLabel (a search finds data objects of any label)
 * - a CKR code: loginError, rejectWith (for a wrong PIN), createError, destroyError,
 *   signError (lasts as long as the child)
 * - a number: delayMs, maxMessage, mechanism, tokenFlags, generateOnlyTag, parameterSet
 * - an attribute's bytes, or none to hide it: point, curve, keyType, publicKeyInfo
 * - other bytes: pinPad (what is typed on it), listed (the mechanisms, each a CK_ULONG)
 *
 * It also generates ML-DSA-44 keys, and signs with them.
 * `calls(name)` gives the process ID behind each initialize, finalize, login, hang, pauseRead, typing or
 * readPrivateKey so far.
 */
export function shimToken(switches = {}) {
  const token = tempToken();
  const module = compile(token.module);
  const folder = `${token.env.SOFTHSM2_CONF}.shim`;
  mkdirSync(folder);
  writeFileSync(join(folder, 'calls'), '');

  const set = (changes) => {
    for (const [name, value] of Object.entries(changes)) {
      if (value === false) {
        rmSync(join(folder, name), { force: true });
        continue;
      }
      writeFileSync(join(folder, 'draft'), value instanceof Uint8Array ? value : String(Number(value)));
      renameSync(join(folder, 'draft'), join(folder, name));
    }
  };
  const calls = (name) =>
    readFileSync(join(folder, 'calls'), 'utf8')
      .split('\n')
      .filter((line) => line.startsWith(`${name} `))
      .map((line) => Number(line.split(' ')[1]));
  const uri = (object) => token.uri(object).replace(token.module, encodeURI(module));

  set(switches);
  return { ...token, module, softhsm: token.module, uri, set, calls };
}
