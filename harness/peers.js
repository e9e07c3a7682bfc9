// Other people's programs, on loopback. Nothing here needs vitest, and only the agent works without `buildTools`.
//
// Each function keeps its files in `dir`, whose path must be short enough for a Unix socket, and carries on from
// them when it is called again. It gives `pids`, `output()` and `stop(signal)`; a witness also gives `url`, `name`,
// `vkey`, `keyFile` and `state`. `logs` are `{ origin, vkey }`, with Ed25519 keys.

import { execFileSync, spawn } from 'node:child_process';
import { createHash, generateKeyPairSync } from 'node:crypto';
import { once } from 'node:events';
import { closeSync, existsSync, openSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { basename, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import { tool } from './tools.js';

const HOST = '127.0.0.1';
const START_MS = 30_000;

const running = new Set();
process.on('exit', () => running.forEach((child) => child.kill('SIGKILL')));

const run = (command, args, options) =>
  execFileSync(command, args, { encoding: 'utf8', stdio: 'pipe', ...options });
const sha256 = (...parts) => parts.reduce((hash, part) => hash.update(part), createHash('sha256')).digest();
const typed = (type, key) => Buffer.concat([Buffer.of(type), key]);
const keyId = (name, type, key) => sha256(`${name}\n`, typed(type, key)).toString('hex', 0, 4);
const cosignatureVkey = (name, key, type = 4) =>
  `${name}+${keyId(name, type, key)}+${typed(type, key).toString('base64')}`;
const rawKey = (vkey) => Buffer.from(vkey.split('+').slice(2).join('+'), 'base64').subarray(1);

async function freeAddress() {
  const server = createServer().listen(0, HOST);
  await once(server, 'listening');
  const { port } = server.address();
  await once(server.close(), 'close');
  return { host: HOST, port };
}

function accepts(address) {
  return new Promise((resolve) => {
    const socket = connect(address).on('error', () => resolve(false));
    socket.on('connect', () => resolve(Boolean(socket.destroy())));
  });
}

/** Resolves once the program listens at `address`. */
async function launch(command, args, dir, address) {
  const file = join(dir, `${basename(command)}.log`);
  const fd = openSync(file, 'w');
  const child = spawn(command, args, { cwd: dir, stdio: ['ignore', fd, fd] });
  closeSync(fd);
  await once(child, 'spawn');
  running.add(child);
  const ended = once(child, 'exit').then(() => running.delete(child));
  const output = () => readFileSync(file, 'utf8');
  async function stop(signal = 'SIGINT') {
    const late = setTimeout(() => child.kill('SIGKILL'), 10_000);
    child.kill(signal);
    child.kill('SIGCONT');
    await ended;
    clearTimeout(late);
  }
  for (const deadline = Date.now() + START_MS; !(await accepts(address)); await sleep(20)) {
    if (running.has(child) && Date.now() < deadline) continue;
    await stop('SIGKILL');
    throw new Error(`${basename(command)} did not start: ${output()}`);
  }
  return { pids: [child.pid], output, stop };
}

/** An OpenSSH key, made unless the file exists. `publicKey` is the raw key of an Ed25519 one. */
export function sshKey(keyFile, type = 'ed25519') {
  if (!existsSync(keyFile)) run('ssh-keygen', ['-q', '-t', type, '-N', '', '-C', 'test', '-f', keyFile]);
  const blob = Buffer.from(readFileSync(`${keyFile}.pub`, 'utf8').split(' ')[1], 'base64');
  const fingerprint = run('ssh-keygen', ['-lf', `${keyFile}.pub`]).split(' ')[1];
  return { keyFile, fingerprint, publicKey: blob.subarray(-32) };
}

/** OpenSSH's agent with one key. `sshAdd(args, options)` runs `ssh-add` against it. */
export async function startAgent({ dir }) {
  const key = sshKey(join(dir, 'agent.key'));
  const socket = join(dir, 'agent.sock');
  rmSync(socket, { force: true });
  const agent = await launch('ssh-agent', ['-D', '-a', socket], dir, { path: socket });
  const sshAdd = (args, options) =>
    run('ssh-add', args, { ...options, env: { ...process.env, ...options?.env, SSH_AUTH_SOCK: socket } });
  sshAdd([key.keyFile]);
  return { ...agent, ...key, socket, sshAdd };
}

/** Without an `agent`, it starts one, counts it in `pids`, and stops it too. */
export async function startLitewitness({ dir, logs = [], name = 'witness.example/lite', agent }) {
  const state = join(dir, 'litewitness.db');
  const witnessctl = (command, ...args) => run(tool('witnessctl'), [command, '-db', state, ...args]);
  for (const { origin, vkey } of logs) {
    witnessctl('add-log', '-origin', origin);
    witnessctl('add-key', '-origin', origin, '-key', vkey);
  }
  const own = agent ? undefined : await startAgent({ dir });
  const { socket, fingerprint, keyFile, publicKey } = agent ?? own;
  const address = await freeAddress();
  const listen = `${HOST}:${address.port}`;
  const args = ['-db', state, '-name', name, '-ssh-agent', socket, '-key', fingerprint, '-listen', listen];
  const witness = await launch(tool('litewitness'), args, dir, address).catch(async (error) => {
    await own?.stop();
    throw error;
  });
  return {
    ...witness,
    url: `http://${listen}`,
    name,
    vkey: cosignatureVkey(name, publicKey),
    keyFile,
    state,
    witnessctl,
    pids: [...witness.pids, ...(own?.pids ?? [])],
    stop: (signal) => witness.stop(signal).then(() => own?.stop()),
  };
}

/**
 * By default it listens on every interface, also for metrics, so both flags are set. It adds its built-in logs to
 * the state, and contacts nobody unless it is given a distributor, a bastion or a list.
 */
export async function startOmniwitness({ dir, logs = [], name = 'witness.example/omni', mlDsa = false }) {
  const [state, yaml] = ['omniwitness.db', 'logs.yaml'].map((file) => join(dir, file));
  const keyFiles = [omniwitnessKey(join(dir, 'omniwitness.key'), name, 1)];
  if (mlDsa) keyFiles.push(omniwitnessKey(join(dir, 'omniwitness-ml-dsa.key'), name, 6));
  // JSON is YAML.
  writeFileSync(
    yaml,
    JSON.stringify({ Logs: logs.map(({ origin, vkey }) => ({ Origin: origin, PublicKey: vkey })) }),
  );
  const address = await freeAddress();
  const listen = `${HOST}:${address.port}`;
  // With more than one connection to its database, it is slower under load and answers some requests with 429.
  const flags = { listen, metrics_listen: '', db_file: state, db_max_conns: 1, additional_logs: yaml };
  const args = Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`);
  args.push(...keyFiles.map((file) => `--private_key_path=${file}`));
  const witness = await launch(tool('omniwitness'), args, dir, address);
  const url = `http://${listen}`;
  // It listens before it has read its logs, and answers only afterwards.
  await fetch(url, { signal: AbortSignal.timeout(START_MS) }).then(
    (response) => response.arrayBuffer(),
    async () => {
      await witness.stop('SIGKILL');
      throw new Error(`omniwitness did not start: ${witness.output()}`);
    },
  );
  const vkeys = keyFiles.map((file) => readFileSync(`${file}.pub`, 'utf8'));
  return { ...witness, url, name, vkey: vkeys[0], vkeys, keyFile: keyFiles[0], state };
}

/** A key of type 1 or 6, made unless the file exists. Its vkey for cosignatures goes beside it. */
function omniwitnessKey(file, name, type) {
  if (existsSync(file)) return file;
  const { d, x } = generateKeyPairSync('ed25519').privateKey.export({ format: 'jwk' });
  const seed = Buffer.from(d, 'base64url');
  const key = type === 6 ? ml_dsa44.keygen(seed).publicKey : Buffer.from(x, 'base64url');
  writeFileSync(
    file,
    `PRIVATE+KEY+${name}+${keyId(name, type, key)}+${typed(type, seed).toString('base64')}`,
    { mode: 0o600 },
  );
  writeFileSync(`${file}.pub`, cosignatureVkey(name, key, type === 6 ? 6 : 4));
  return file;
}

/** The origin and key name that Sigsum gives a log with the key of this vkey. */
export const sigsumOrigin = (vkey) => `sigsum.org/v1/tree/${sha256(rawKey(vkey)).toString('hex')}`;

/** It takes one log, whose origin is its `sigsumOrigin`. It also gives `logKeyFile`. */
export async function startSigsumWitness({ dir, logs: [log, ...more] }) {
  if (more.length > 0 || log.origin !== sigsumOrigin(log.vkey))
    throw new Error('sigsum-witness takes one log, with a Sigsum origin');
  const [keyFile, logKeyFile, state] = ['sigsum.key', 'log.key.pub', 'sigsum.cth'].map((file) =>
    join(dir, file),
  );
  if (!existsSync(keyFile)) run(tool('sigsum-key'), ['generate', '-o', keyFile]);
  run(tool('sigsum-key'), ['from-hex', '-o', logKeyFile], { input: rawKey(log.vkey).toString('hex') });
  const { publicKey } = sshKey(keyFile);
  const name = `sigsum.org/v1/witness/${sha256(publicKey).toString('hex')}`;
  const address = await freeAddress();
  const listen = `${HOST}:${address.port}`;
  const args = ['-k', keyFile, '--log-key', logKeyFile, '--state-file', state, listen];
  const witness = await launch(tool('sigsum-witness'), args, dir, address);
  const vkey = cosignatureVkey(name, publicKey);
  return { ...witness, url: `http://${listen}`, name, vkey, keyFile, logKeyFile, state };
}

/** A self-signed TLS certificate for 127.0.0.1, made unless it exists. */
export function loopbackCertificate(dir) {
  const [certFile, keyFile] = ['tls.crt', 'tls.key'].map((file) => join(dir, file));
  const request = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=bastion -addext subjectAltName=IP:${HOST}`;
  if (!existsSync(certFile)) run('openssl', [...request.split(' '), '-out', certFile, '-keyout', keyFile]);
  return { certFile, keyFile };
}

/**
 * Gives `address`, where backends and clients alike connect, `certFile`, and `allow(hashes)`. With a certificate
 * from a file, it asks no CA for one.
 */
export async function startLitebastion({ dir, allowed = [], port }) {
  const { certFile, keyFile } = loopbackCertificate(dir);
  const backends = join(dir, 'backends.txt');
  writeFileSync(backends, allowed.join('\n'));
  const at = port ? { host: HOST, port } : await freeAddress();
  const address = `${HOST}:${at.port}`;
  const args = ['-listen', address, '-tls-cert', certFile, '-tls-key', keyFile, '-backends', backends];
  const bastion = await launch(tool('litebastion'), args, dir, at);
  function allow(hashes) {
    writeFileSync(backends, hashes.join('\n'));
    process.kill(bastion.pids[0], 'SIGHUP');
  }
  return { ...bastion, address, port: at.port, certFile, allow };
}
