// Running the built command.

import { spawn } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { tempDir } from './temp.js';

export const MAIN = fileURLToPath(new URL('../../dist/src/cli/main.js', import.meta.url));

/**
 * Starts `cosigner`, and kills it when the test ends. `done` gives `{ code, signal, stdout, stderr }`.
 * `through` is a command that is to run it.
 */
export function start(args, { cwd, env, input = '', through = [] } = {}) {
  const [program, ...rest] = [...through, process.execPath, MAIN, ...args];
  const child = spawn(program, rest, { cwd, env: { ...process.env, ...env } });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'])
    child[name].setEncoding('utf8').on('data', (text) => (output[name] += text));
  child.stdin.on('error', () => {}).end(input);
  const done = new Promise((resolve) =>
    child.on('close', (code, signal) => resolve({ code, signal, ...output })),
  );
  onTestFinished(async () => {
    child.kill('SIGKILL');
    await done;
  });
  return { child, output, done };
}

export const cosigner = (args, options) => start(args, options).done;

export async function post(url, body) {
  const response = await fetch(url, { method: 'POST', body });
  return { status: response.status, headers: response.headers, body: await response.text() };
}

/** Runs `cosigner serve` until it listens. `logged(match)` waits for a log line with these fields. */
export async function serve(options) {
  const { child, output, done } = start(['serve'], options);
  const entries = [];
  createInterface(child.stderr).on('line', (line) => line.startsWith('{') && entries.push(JSON.parse(line)));
  async function logged(match) {
    const find = () =>
      entries.find((entry) => Object.entries(match).every(([key, value]) => entry[key] === value));
    for (let ended = false; !find();) {
      if (ended) throw new Error(`serve ended before it logged ${JSON.stringify(match)}: ${output.stderr}`);
      ended = await Promise.race([done, new Promise((resolve) => setTimeout(resolve, 10))]);
    }
    return find();
  }
  const listening = await logged({ msg: 'listening' });
  const stop = (signal = 'SIGTERM') => (child.kill(signal), done);
  const add = (body) => post(`${listening.url}/add-checkpoint`, body);
  return { url: listening.url, listening, child, output, entries, done, logged, stop, add };
}

/**
 * A cosigner made by `init` in a temporary folder, listening on a free port. `logs` are `{ origin, vkey }`,
 * `args` go to `init`, and `config` is merged into the file afterwards.
 */
export async function tempWitness({
  name = 'witness.example/w1',
  logs = [],
  args = [],
  config = {},
  env,
} = {}) {
  const dir = tempDir();
  const file = join(dir, 'config.json');
  const run = (commandArgs, options) => cosigner(commandArgs, { cwd: dir, env, ...options });
  const logArgs = logs.flatMap(({ origin, vkey }) => ['--log', vkey, '--origin', origin]);
  const made = await run(['init', '--name', name, ...logArgs, ...args]);
  expect(made.code, made.stderr).toBe(0);
  const settings = () => JSON.parse(readFileSync(file, 'utf8'));
  const configure = (changes) => writeFileSync(file, JSON.stringify({ ...settings(), ...changes }, null, 2));
  configure({ listen: '127.0.0.1:0', ...config });
  const vkeys = made.stdout.trimEnd().split('\n');
  return { name, dir, file, vkeys, run, settings, configure, serve: () => serve({ cwd: dir, env }) };
}
