// The main job, run by check-package.sh in an empty folder with the path of an installed `cosigner`.
// With --no-compiler, a key on a token must be refused with advice, and keys in files must work.

import assert from 'node:assert/strict';
import { execFileSync, spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { createInterface } from 'node:readline';
import { memoryLog } from 'tlog-cosigner/testing';

const NAME = 'witness.example.com/package';
const DEADLINE = { timeout: 120_000, killSignal: 'SIGKILL' };
const cosigner = process.argv[2];
const onToken = process.argv[3] !== '--no-compiler';

/** Makes a SoftHSM token in this folder, and gives the URI of a key on it. */
function makeToken() {
  const module = ['/usr/lib', '/usr/local/lib']
    .map((dir) => `${dir}/softhsm/libsofthsm2.so`)
    .find(existsSync);
  assert(module, 'SoftHSM is missing: run node scripts/setup.js test');
  mkdirSync('tokens');
  writeFileSync('softhsm2.conf', `directories.tokendir = ${resolve('tokens')}\n`);
  process.env.SOFTHSM2_CONF = resolve('softhsm2.conf');
  const pin = '123456';
  writeFileSync('pin', pin, { mode: 0o600 });
  execFileSync('softhsm2-util', [
    '--init-token',
    '--free',
    '--label',
    'check',
    '--pin',
    pin,
    '--so-pin',
    pin,
  ]);
  return `pkcs11:token=check;object=cosigner?module-path=${module}&pin-source=file:pin`;
}

function listeningUrl(server) {
  return new Promise((found, failed) => {
    const lines = [];
    createInterface(server.stderr)
      .on('line', (line) => {
        lines.push(line);
        if (line.includes('"msg":"listening"')) found(JSON.parse(line).url);
      })
      .on('close', () => failed(new Error(`serve ended without listening:\n${lines.join('\n')}`)));
  });
}

async function addCheckpoint(url, body, status) {
  const response = await fetch(new URL('/add-checkpoint', url), { method: 'POST', body });
  const text = await response.text();
  assert.equal(response.status, status, `got ${response.status}, not ${status}: ${text}`);
  return text;
}

const log = memoryLog('log.example.com/package');
const init = ['init', '--name', NAME, '--log', log.vkey];
const first = spawnSync(cosigner, [...init, '--pkcs11', makeToken()], { ...DEADLINE, encoding: 'utf8' });
assert.equal(first.status, onToken ? 0 : 2, first.stderr);
if (!onToken) {
  assert.match(first.stderr, /install a C\+\+ compiler/);
  execFileSync(cosigner, init, DEADLINE);
}
const config = JSON.parse(readFileSync('config.json', 'utf8'));
assert.equal(
  config.keys.find(({ algorithm }) => algorithm === 'ed25519').backend,
  onToken ? 'pkcs11' : 'file',
);
writeFileSync('config.json', JSON.stringify({ ...config, listen: '127.0.0.1:0' }));

const server = spawn(cosigner, ['serve', '--config', 'config.json'], DEADLINE);
const exited = once(server, 'exit');
try {
  const url = await listeningUrl(server);
  log.append('first');
  const fork = log.fork();
  log.append('second');
  fork.append('another second');
  const reply = await addCheckpoint(url, await log.request(0n), 200);
  assert.equal(reply.replace(/ \S+\n/g, '\n'), `— ${NAME}\n`.repeat(2));
  await addCheckpoint(url, await fork.request(2n), 422);
} finally {
  server.kill('SIGTERM');
  await exited;
}
assert.equal(server.exitCode, 0, 'serve did not stop cleanly');
console.log(
  `The installed command cosigned ${onToken ? 'on SoftHSM' : 'with key files'} and refused a fork.`,
);
