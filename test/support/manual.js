// Reading the manual's code blocks, and running its shell as a reader would.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, openSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { delimiter, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished } from 'vitest';
import { MAIN } from './command.js';
import { tempDir } from './temp.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

export const PAGES = [
  'README.md',
  ...readdirSync(join(ROOT, 'docs'))
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];

export const readPage = (page) => readFileSync(join(ROOT, page), 'utf8');

/** The fenced blocks as `{ language, code, line, marker }`. A marker is a one-line HTML comment just before. */
export function codeBlocks(markdown) {
  const blocks = /^(?: *<!-- *(.*?) *-->\s*\n)?( *)```(\w*).*\n([^]*?)^ *```$/dgm;
  return [...markdown.matchAll(blocks)].map(
    ({ 1: marker = '', 2: indent, 3: language, 4: code, indices }) => ({
      language,
      code: code.replace(new RegExp(`^${indent}`, 'gm'), ''),
      line: markdown.slice(0, indices[3][0]).split('\n').length,
      marker,
    }),
  );
}

/** Runs a page, such as `docs/own-logs.md`, as `runMarkdown` does. */
export const runPage = (page, options) => runMarkdown(readPage(page), options);

/**
 * Runs the `sh` blocks in order in one shell, but for those after `<!-- not run: WHY -->`. Each of `ports` is
 * replaced in the text by a free one, and the result's `ports` maps them. The rest is as for `runShell`.
 */
export async function runMarkdown(markdown, { ports = [], ...options } = {}) {
  const blocks = codeBlocks(markdown).filter(
    ({ language, marker }) => language === 'sh' && !marker.startsWith('not run'),
  );
  expect(blocks, 'the page has no shell to run').not.toEqual([]);
  const free = await freePorts(ports);
  // Each command keeps its line, so that a failure names its place in the page.
  const lines = [];
  for (const { code, line } of blocks) code.split('\n').forEach((text, i) => (lines[line + i] = text));
  const script = lines.join('\n').replace(/\b\d+\b/g, (number) => free[number] ?? number);
  return { ...(await runShell(script, options)), ports: free };
}

/**
 * Runs `bash -e` in `dir`, with the built `cosigner` on the PATH, and gives `{ dir, stdout, stderr }`. Throws if
 * it fails. What it leaves in the background runs until the test ends.
 */
export async function runShell(script, { dir = tempDir(), env } = {}) {
  const own = tempDir();
  const launcher = `#!/bin/sh\nexec '${process.execPath}' '${MAIN}' "$@"\n`;
  writeFileSync(join(own, 'cosigner'), launcher, { mode: 0o755 });
  writeFileSync(
    join(own, 'script'),
    `trap 'echo "failed at line $LINENO: $BASH_COMMAND" >&2' ERR; ${script}`,
  );
  // Files, because a server in the background would hold a pipe open.
  const outputs = ['stdout', 'stderr'].map((name) => join(own, name));
  const fds = outputs.map((path) => openSync(path, 'a'));
  const inherited = { ...process.env, COSIGNER_CONFIG: undefined, no_proxy: '*', ...env };
  const shell = spawn('bash', ['-e', join(own, 'script')], {
    cwd: dir,
    env: { ...inherited, PATH: own + delimiter + inherited.PATH },
    stdio: ['ignore', ...fds],
    detached: true,
  });
  fds.forEach((fd) => closeSync(fd));
  onTestFinished(() => {
    try {
      process.kill(-shell.pid, 'SIGKILL');
    } catch (error) {
      if (error.code !== 'ESRCH') throw error;
    }
  });
  const [code] = await once(shell, 'exit');
  const [stdout, stderr] = outputs.map((path) => readFileSync(path, 'utf8'));
  expect(code, `${stdout}\n${stderr}`).toBe(0);
  return { dir, stdout, stderr };
}

async function freePorts(ports) {
  const servers = ports.map(() => createServer().listen(0, '127.0.0.1'));
  await Promise.all(servers.map((server) => once(server, 'listening')));
  const free = Object.fromEntries(ports.map((port, i) => [port, servers[i].address().port]));
  await Promise.all(servers.map((server) => once(server.close(), 'close')));
  return free;
}
