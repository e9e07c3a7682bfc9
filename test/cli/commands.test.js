import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { COMMANDS } from '../../src/cli/commands.ts';
import { memoryLog } from '../../src/testing.ts';
import { cosigner, tempWitness } from '../support/command.js';
import { leaves } from '../support/engine.js';
import { tempDir } from '../support/temp.js';
import { expectRefusal, verifyAll } from './helpers.js';

const base64 = (bytes) => Buffer.from(bytes).toString('base64');

const names = Object.entries(COMMANDS).flatMap(([name, { load, subcommands = {} }]) => [
  ...(load ? [name] : []),
  ...Object.keys(subcommands).map((sub) => `${name} ${sub}`),
]);

test.each(names)('help %s shows examples, and each option once', async (name) => {
  const { code, stdout } = await cosigner(['help', ...name.split(' ')]);
  expect(code).toBe(0);
  expect(stdout.split('Examples:')[1]).toContain(`cosigner ${name}`);
  expect(stdout).toMatch(/^ +-c, --config /m);
});

test("--version is the package's", async () => {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url)));
  expect(await cosigner(['--version'])).toMatchObject({ code: 0, stdout: `${version}\n` });
});

test.each([
  [[], /Name a command/],
  [['sevre'], /Did you mean serve/],
  [['logs', '--jsn'], /jsn.*Did you mean --json\? See "cosigner logs --help/],
  [['logs', '--no-config'], /Unknown argument: no-config/],
  [['vkey', 'extra'], /Unexpected argument/],
  [['logs', 'disble', 'x'], /Did you mean disable/],
  [['keys', 'add', '--algo', 'x'], /Did you mean --algorithm/],
  [['logs', '-c', 'a', '-c', 'b'], /--config is given twice/],
  [['-c', 'other.json', 'logs'], /no config at other\.json/],
  [['vkey', '--format', 'der'], /Choices: .*pem/],
])('wrong usage exits with 2: %j', async (args, cause) => {
  expectRefusal(await cosigner(args, { cwd: tempDir() }), 2, cause);
});

test('vkey prints the same key in every format, as OpenSSL and OpenSSH read it', async () => {
  const { dir, name, vkeys, run } = await tempWitness();
  const printed = async (format) => (await run(['vkey', '--format', format])).stdout;
  const tool = (command, args, input) => execFileSync(command, args, { cwd: dir, input });
  const raw = vkeys.map((vkey) => Buffer.from(vkey.split('+').slice(2).join('+'), 'base64').subarray(1));
  const spki = tool('openssl', ['pkey', '-in', 'ed25519.pem', '-pubout', '-outform', 'DER']);
  expect(spki.subarray(-32)).toEqual(raw[0]);

  expect((await run(['vkey'])).stdout).toBe(`${vkeys.join('\n')}\n`);
  expect(await printed('hex')).toBe(raw.map((key) => `${key.toString('hex')}\n`).join(''));
  expect(await printed('policy')).toBe(`witness ${name} ${vkeys[0]}\nwitness ${name}-ml-dsa ${vkeys[1]}\n`);

  const [ed25519, mlDsa] = (await printed('pem')).split(/(?=-----BEGIN)/);
  expect(tool('openssl', ['pkey', '-pubin', '-outform', 'DER'], ed25519)).toEqual(spki);
  expect(String(tool('openssl', ['asn1parse'], mlDsa))).toMatch(/2\.16\.840\.1\.101\.3\.4\.3\.17|ML-DSA-44/);

  const openssh = await run(['vkey', '--format', 'openssh']);
  const blob = Buffer.concat([Buffer.from('\0\0\0\x0bssh-ed25519\0\0\0\x20'), raw[0]]);
  const fingerprint = createHash('sha256').update(blob).digest('base64').replace('=', '');
  expect(String(tool('ssh-keygen', ['-lf', '-'], openssh.stdout))).toBe(
    `256 SHA256:${fingerprint} ${name} (ED25519)\n`,
  );
  expect(openssh.stderr).toContain('no OpenSSH form');
});

test('cosign takes a request or a checkpoint with its proof, and exits with 1 on a refusal', async () => {
  const log = memoryLog('log.example/a').append(...leaves(3));
  const { dir, vkeys, run } = await tempWitness({ logs: [log] });
  const cosign = (input, ...args) => run(['cosign', ...args], { input });
  async function expectCosigned(...args) {
    const { code, stdout, stderr } = await cosign(...args);
    expect(code, stderr).toBe(0);
    expect(stdout.startsWith(log.checkpoint())).toBe(true);
    verifyAll(stdout, vkeys);
  }
  await expectCosigned(log.checkpoint());
  const [earlier, fork] = [log.fork(), log.fork().append('x', 'y')];
  await expectCosigned(log.append('d').request(3n), '-');

  writeFileSync(join(dir, 'checkpoint'), log.append('e').checkpoint());
  writeFileSync(join(dir, 'proof'), `\ufeff${log.proof(0n, 4n).map(base64).join('\r\n')}`);
  expectRefusal(await cosign('', 'checkpoint'), 1, /from size 4 to 5 with --proof/);
  await expectCosigned('', 'checkpoint', '--proof', 'proof');

  // Only the first sight of a fork raises the alarm.
  expect(await cosign(fork.checkpoint())).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(/two trees of size 5\. See "cosigner evidence"\.\ncosigner: .*fork\n$/),
  });
  expectRefusal(await cosign(fork.checkpoint()), 1, /fork/);
  expectRefusal(await cosign(earlier.checkpoint()), 1, /stored size is 5/);
  expectRefusal(await cosign(memoryLog('other.example').checkpoint()), 1, /not known/);
  expectRefusal(await cosign(memoryLog(log.origin).checkpoint()), 1, /signature/);
  expectRefusal(await cosign(log.checkpoint().replaceAll('\n', '\r\n')), 1, /CRLF/);
  expectRefusal(await cosign('a'.repeat(128 * 1024 + 1)), 1, /standard input/);
  expectRefusal(await cosign(log.request(), '--proof', 'proof'), 2, /its own proof/);
  expectRefusal(await cosign('', 'absent'), 2, /cannot read absent/);
});

test('logs shows active, disabled and removed logs without opening a key', async () => {
  const [a, b, c] = ['a', 'b', 'c'].map((name) => memoryLog(`${name}.example`).append(...leaves(2)));
  const { run, configure } = await tempWitness({ logs: [a, c] });
  for (const log of [a, c]) await run(['cosign'], { input: log.request() });
  configure({
    keys: [{ backend: 'file', algorithm: 'ed25519', path: 'absent.pem' }],
    logs: [
      { keys: [a.vkey], qpd: 24 },
      { keys: [b.vkey], disabled: true },
    ],
  });
  const rows = JSON.parse((await run(['logs', '--json'])).stdout);
  expect(rows).toMatchObject([
    { origin: a.origin, status: 'active', size: '2', root: base64(a.hash()), keys: [a.vkey], qpd: 24 },
    { origin: b.origin, status: 'disabled', size: null, root: null, signed: null },
    { origin: c.origin, status: 'removed', size: '2', keys: [] },
  ]);
  const table = (await run(['logs'])).stdout.trimEnd().split('\n');
  expect(table.map((line) => line.split(/ {2,}/))).toEqual([
    ['ORIGIN', 'SIZE', 'SIGNED', 'STATUS'],
    [a.origin, '2', rows[0].signed, 'active'],
    [b.origin, '-', 'never', 'disabled'],
    [c.origin, '2', rows[2].signed, 'removed'],
  ]);
});
