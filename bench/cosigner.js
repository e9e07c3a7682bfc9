// Starting our own witness as an operator runs it: with its anchor, its metrics, and a log line for each request.

import { execFileSync, spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, mkdirSync, openSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { startAgent } from '../harness/peers.js';

export const MAIN = fileURLToPath(new URL('../dist/src/cli/main.js', import.meta.url));
export const PIN = 'bench-pin';

/** An empty SoftHSM token in `dir`. Gives the environment in which it is found. */
export function makeToken(dir) {
  const env = { ...process.env, SOFTHSM2_CONF: join(dir, 'softhsm2.conf'), COSIGNER_PIN: PIN };
  mkdirSync(join(dir, 'tokens'));
  writeFileSync(env.SOFTHSM2_CONF, `directories.tokendir = ${join(dir, 'tokens')}\nlog.level = ERROR\n`);
  execFileSync(
    'softhsm2-util',
    ['--init-token', '--free', '--label', 'bench', '--pin', PIN, '--so-pin', PIN],
    { env },
  );
  return env;
}

/** Each of `keys` is `file`, `softhsm`, `agent` or `ml-dsa`. `main` is the command of another build. */
export async function startCosigner({ dir, logs, keys, mirror, main = MAIN, ...settings }) {
  const env = keys.includes('softhsm') ? makeToken(dir) : process.env;
  const agent = keys.includes('agent') ? await startAgent({ dir }) : undefined;
  const entries = {
    file: { backend: 'file', path: 'ed25519.pem' },
    softhsm: { backend: 'pkcs11', uri: 'pkcs11:token=bench;object=key?module-name=softhsm2' },
    agent: { backend: 'ssh-agent', socket: agent?.socket, fingerprint: agent?.fingerprint },
    'ml-dsa': { backend: 'file', algorithm: 'ml-dsa-44', path: 'ml-dsa-44.pem' },
  };
  const list = logs.map(({ vkey }) => `vkey ${vkey}\nqpd 2000000000\ncontact none\n`);
  writeFileSync(join(dir, 'logs.txt'), `logs/v0\n${list.join('')}`);
  const config = {
    name: 'witness.example/bench',
    keys: keys.map((key) => ({ algorithm: 'ed25519', ...entries[key] })),
    state: 'state.db',
    listen: '127.0.0.1:0',
    adminListen: '127.0.0.1:0',
    logLists: ['logs.txt'],
    libsodium: true,
    ...settings,
    mirror,
  };
  writeFileSync(join(dir, 'config.json'), JSON.stringify(config));
  const command = (...args) => [main, ...args, '-c', 'config.json'];
  execFileSync(process.execPath, command('init', '--unused-key'), { cwd: dir, env, stdio: 'pipe' });

  const log = join(dir, 'serve.log');
  const fd = openSync(log, 'w');
  const flags = process.env.BENCH_NODE_FLAGS?.split(' ') ?? [];
  const child = spawn(process.execPath, [...flags, ...command('serve')], {
    cwd: dir,
    env,
    stdio: ['ignore', fd, fd],
    timeout: 3_600_000,
  });
  closeSync(fd);
  const ended = once(child, 'exit');
  const kill = () => child.kill('SIGKILL');
  process.on('exit', kill);
  async function stop() {
    process.off('exit', kill);
    child.kill();
    await Promise.all([ended, agent?.stop()]);
  }
  for (;;) {
    const said = readFileSync(log, 'utf8');
    const line = /^.*"msg":"listening".*\n/m.exec(said)?.[0];
    if (line && said.includes('"msg":"list read"'))
      return { ...JSON.parse(line), pids: [child.pid, ...(agent?.pids ?? [])], stop };
    if (await Promise.race([ended, sleep(20)]))
      throw new Error(`serve did not start: ${readFileSync(log, 'utf8')}`);
  }
}
