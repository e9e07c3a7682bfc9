// `npm start`: a witness in .local-witness/, a small log to show it at work, and then it keeps serving.

import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { findModule } from '../dist/signers/pkcs11/module-path.js';
import { parseSignedCheckpoint } from '../dist/src/formats/checkpoint.js';
import { formatTime } from '../dist/src/formats/time.js';
import { keyLabel, parseVkey } from '../dist/src/formats/vkey.js';
import { memoryLog } from '../dist/src/testing.js';
import { verifiedLines } from '../dist/src/trust/open.js';
import { Verifier } from '../dist/src/trust/verifier.js';
import { isPresent } from './system-packages.js';

const MAIN = fileURLToPath(new URL('../dist/src/cli/main.js', import.meta.url));
const dir = process.env.COSIGNER_LOCAL_DIR ?? fileURLToPath(new URL('../.local-witness', import.meta.url));
const at = (name) => join(dir, name);
const cosigner = (...args) => [process.execPath, [MAIN, ...args, '--config', at('config.json')]];

/** A random value that later runs find again. */
function kept(name) {
  if (!existsSync(at(name))) writeFileSync(at(name), randomBytes(16).toString('hex'), { mode: 0o600 });
  return readFileSync(at(name), 'utf8');
}

/** The URI of a key on a new token, or undefined where SoftHSM cannot be had. */
function makeToken() {
  const pkcs11js = isPresent('softhsm2-util') && optional('pkcs11js');
  if (!pkcs11js) return undefined;
  mkdirSync(at('tokens'), { recursive: true });
  writeFileSync(at('softhsm2.conf'), 'directories.tokendir = tokens\n');
  // Not softhsm2-util, which would want the PIN in its arguments.
  const label = `local-${randomBytes(4).toString('hex')}`;
  const module = new pkcs11js.PKCS11();
  module.load(findModule({ name: 'softhsm2' }, dir));
  module.C_Initialize();
  const slot = module.C_GetSlotList(true).at(-1);
  module.C_InitToken(slot, kept('pin'), label.padEnd(32));
  const session = module.C_OpenSession(slot, pkcs11js.CKF_SERIAL_SESSION | pkcs11js.CKF_RW_SESSION);
  module.C_Login(session, pkcs11js.CKU_SO, kept('pin'));
  module.C_InitPIN(session, kept('pin'));
  module.C_Finalize();
  return `pkcs11:token=${label};object=cosigner?module-name=softhsm2&pin-source=file:pin`;
}

function optional(name) {
  try {
    return createRequire(import.meta.url)(name);
  } catch {
    return undefined;
  }
}

function makeWitness(log) {
  const uri = makeToken();
  console.log(
    `Making a witness in ${dir}, with its Ed25519 key ${uri ? 'on a SoftHSM token' : 'in a file, because SoftHSM or the pkcs11js addon is missing'}.`,
  );
  const args = ['init', '--name', 'localhost/witness', '--log', log.vkey, ...(uri ? ['--pkcs11', uri] : [])];
  execFileSync(...cosigner(...args), { stdio: 'pipe' });
}

function usePort(port) {
  const config = { ...JSON.parse(readFileSync(at('config.json'), 'utf8')), listen: `127.0.0.1:${port}` };
  writeFileSync(at('config.json'), `${JSON.stringify(config, null, 2)}\n`);
}

/** Resolves to the server's `listening` line. */
function serve() {
  const server = spawn(...cosigner('serve'), { stdio: ['ignore', 'inherit', 'pipe'] });
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => server.kill('SIGTERM'));
  process.on('exit', () => server.kill('SIGTERM'));
  server.on('close', (code) => process.exit(code ?? 1));
  const lines = createInterface(server.stderr);
  // The demonstration's own lines, which end with its refusal, may arrive after it has finished.
  let showLog = false;
  lines.on('line', (line) => {
    if (line.includes('"msg":"listening"')) lines.emit('listening', JSON.parse(line));
    else if (showLog || !line.startsWith('{')) console.error(line);
    else showLog = line.includes('"status":422');
    if (line.includes('EADDRINUSE')) console.error('Set COSIGNER_LOCAL_PORT to a free port.');
  });
  return once(lines, 'listening');
}

async function post(url, body, ...expected) {
  const response = await fetch(`${url}/add-checkpoint`, { method: 'POST', body });
  const text = await response.text();
  if (!expected.includes(response.status))
    throw new Error(`the witness answered ${response.status}: ${text}`);
  return { status: response.status, text };
}

function grow(log, size, word = 'entry') {
  while (log.size < size) log.append(`${word} ${log.size}`);
  return log;
}

async function demonstrate(log, { url, vkeys }) {
  // Like any log, ask with an old size of 0, and learn the witness's size from its 409.
  const first = await post(url, log.request(), 200, 409);
  const old = first.status === 409 ? BigInt(first.text) : 0n;
  const fork = grow(grow(log, old).fork(), old + 3n, 'forged');
  const { text } = await post(url, grow(log, old + 3n).request(old), 200);
  console.log(`\nThe log ${log.origin} grew from ${old} to ${log.size} entries, and was cosigned:`);
  const keys = vkeys.map((vkey) => new Verifier(parseVkey(vkey)));
  const lines = verifiedLines(parseSignedCheckpoint(log.checkpoint() + text), keys);
  if (lines.length !== keys.length) throw new Error('a cosignature is missing');
  for (const { key, timestamp } of lines) {
    console.log(
      `  verified ${keyLabel(key)} (${key.type === 4 ? 'Ed25519' : 'ML-DSA-44'}) at ${formatTime(timestamp)}`,
    );
  }
  const refusal = await post(url, fork.request(log.size), 422);
  console.log(`\nThe log then offered another tree of that size, and was refused:\n  422 ${refusal.text}`);
  writeFileSync(at('request.txt'), grow(log, old + 4n).request(old + 3n));
  console.log(
    `Try its next checkpoint yourself:\n  curl --data-binary '@${at('request.txt')}' ${url}/add-checkpoint`,
  );
  console.log(`\nServing on ${url}. Stop with Ctrl-C.`);
}

try {
  mkdirSync(dir, { recursive: true, mode: 0o700 });
  process.chdir(dir);
  process.env.SOFTHSM2_CONF = at('softhsm2.conf');
  const log = memoryLog('localhost/log', kept('log-seed'));
  if (existsSync(at('config.json'))) console.log(`Using the witness in ${dir}.`);
  else makeWitness(log);
  usePort(process.env.COSIGNER_LOCAL_PORT ?? 7380);
  const [listening] = await serve();
  await demonstrate(log, listening);
} catch (error) {
  console.error(error.stderr?.toString() ?? error.message);
  process.exit(1);
}
