// `collect`, `prove` and `--tiles`, through the built command.

import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import https from 'node:https';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { Policy, verifyCheckpoint, verifyProof } from '../../src/index.ts';
import { memoryLog } from '../../src/testing.ts';
import { expectRefusal, verifyAll } from '../cli/helpers.js';
import { cosigner, start, tempWitness } from '../support/command.js';
import { cosignatureKey } from '../support/logs.js';
import { fileIn, flipBit, logOfSize, ORIGIN, peer, policyText, tiledLog, witness } from './helpers.js';

/** A log of 300 leaves, with a `policy` in its folder, where `run` runs. */
function setUp(witnesses, need) {
  const { log, dir } = tiledLog(300);
  const text = policyText(witnesses, need);
  writeFileSync(join(dir, 'policy'), text);
  const run = (line, input) => cosigner(line.split(' '), { cwd: dir, input });
  return { log, dir, run, policy: Policy.parse(text) };
}

test("collect reads the log's checkpoint or a pipe, and prints text or JSON", async () => {
  const { run, policy } = setUp([await witness('w', { size: 7 })]);
  const piped = await run('collect --policy policy --tiles . -', logOfSize(256).checkpoint());
  expect(verifyCheckpoint(piped.stdout, policy).size).toBe(256n);
  const { note, quorum } = JSON.parse((await run('collect --policy policy --tiles . --json')).stdout);
  expect([verifyCheckpoint(note, policy).size, quorum.met]).toEqual([300n, true]);
});

test('collect prints only the troubles when it falls short', async () => {
  const refusing = { ...cosignatureKey('b'), ...(await peer(() => [404, 'unknown log'])) };
  const { run } = setUp([await witness('a'), refusing]);
  const json = await run('collect --policy policy --tiles . --json');
  expect([json.code, JSON.parse(json.stdout)]).toMatchObject([1, { note: null, quorum: { met: false } }]);
  expect(await run('collect --policy policy --tiles .')).toMatchObject({
    code: 1,
    stdout: '',
    stderr: expect.stringMatching(
      /✓ a: signed.*\n.*✗ b: it answered 404: "unknown log"\n.*quorum is not met/,
    ),
  });
});

test.each([
  ['--timeout 3s', 'no answer came in time'],
  ['--timeout 1h --until-quorum', 'not waited for'],
])('collect %s ends, though a TLS handshake never does', async (options, trouble) => {
  const mute = createServer((socket) => socket.on('error', () => {}).resume());
  await once(mute.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void mute.close());
  const stuck = { ...cosignatureKey('b'), url: `https://127.0.0.1:${mute.address().port}` };
  const { dir } = setUp([await witness('a'), stuck], 1);
  const { child, done } = start(`collect --policy policy --tiles . ${options}`.split(' '), { cwd: dir });
  // Nothing is left to do once the result is out.
  child.stdout.once('data', () => setTimeout(() => child.kill(), 5000).unref());
  expect(await done).toMatchObject({ code: 0, stderr: expect.stringContaining(`✗ b: ${trouble}`) });
});

test('tiles come over https from a trusted certificate only, and never by a redirect to http', async () => {
  const { dir } = tiledLog(3);
  const certify =
    'req -x509 -newkey ed25519 -nodes -keyout key -out cert -subj /CN=log -addext subjectAltName=IP:127.0.0.1';
  execFileSync('openssl', certify.split(' '), { cwd: dir, stdio: 'ignore' });
  const plain = await peer(({ path }) => fileIn(dir, path));
  const [key, cert] = ['key', 'cert'].map((name) => readFileSync(join(dir, name)));
  const server = https.createServer({ key, cert }, ({ url }, response) => {
    if (url.startsWith('/down/')) response.writeHead(302, { location: plain.url + url.slice(5) }).end();
    else response.end(fileIn(dir, url));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close());
  const prove = (path, env) =>
    cosigner(['prove', '--index', '1', '--tiles', `https://127.0.0.1:${server.address().port}${path}`], {
      env,
    });
  const trusting = { NODE_EXTRA_CA_CERTS: join(dir, 'cert') };
  expect((await prove('', trusting)).stdout).toContain('index 1\n');
  expectRefusal(await prove(''), 3, /self.signed/);
  expectRefusal(await prove('/down', trusting), 3, /redirects to plain HTTP/);
  expect(plain.requests).toEqual([]);
});

test('prove verifies only when it is told whom to trust', async () => {
  const { log, dir, run } = setUp([cosignatureKey('w')]);
  writeFileSync(join(dir, 'extra'), 'context');
  const { stdout } = await run('prove --tiles . --index 299 --extra extra');
  const verified = verifyProof(stdout, Policy.ofKeys([log.vkey]), { leaf: Buffer.from('leaf 299') });
  expect(String(verified.unauthenticated.extra)).toBe('context');
  expectRefusal(await run('prove --tiles . --index 0 --policy policy'), 1, /quorum is not met/);
  expectRefusal(await run(`prove --tiles . --index 0 --key ${memoryLog(ORIGIN).vkey}`), 1, /no signature/);
});

test.each([
  ['collect --tiles .', /--policy/],
  ['collect --policy policy --timeout 0s', /--timeout/],
  ['prove --index 0', /--tiles/],
  ['prove --tiles . --index 300', /no leaf 300/],
  ['prove --tiles . --index 0x1', /--index/],
  ['prove --tiles . --index 0 --policy ', /--policy/],
  ['cosign --tiles . --proof policy', /mutually exclusive/],
])('"%s" is wrong usage', async (line, cause) => {
  expectRefusal(await setUp([cosignatureKey('w')]).run(line), 2, cause);
});

test('cosign follows a log at a URL, and refuses a forgery, a fork, a rollback and a corrupt tile', async () => {
  const { log, dir } = tiledLog(100);
  const { url, requests } = await peer(({ path }) => fileIn(dir, path));
  const w = await tempWitness({ logs: [log] });
  const follow = (served) => (served?.writeTiles(dir), w.run(['cosign', '--tiles', url]));
  verifyAll((await follow()).stdout, w.vkeys);

  expectRefusal(await follow(memoryLog(ORIGIN).append(...'x'.repeat(200))), 1, /no signature/);
  expect(requests.map(({ path }) => path)).toEqual(['/checkpoint', '/checkpoint']);
  expectRefusal(await follow(logOfSize(99).append('fork', 'more')), 1, /proof/);
  expectRefusal(await follow(logOfSize(50)), 1, /100/);
  logOfSize(300).writeTiles(dir);
  flipBit(join(dir, 'tile/0/000'));
  expectRefusal(await follow(), 1, /do not lead to the checkpoint's root/);

  const { stdout } = await follow(logOfSize(300));
  expect(stdout).toContain(logOfSize(300).checkpoint());
  verifyAll(stdout, w.vkeys);
});

test('sign-checkpoint with tiles signs its input, and only if that extends the last tree', async () => {
  const own = await tempWitness({ name: ORIGIN, args: ['--own-log'] });
  const { dir } = tiledLog(1);
  function sign(log, input = log.unsignedRequest().replace('old 0\n\n', '')) {
    log.writeTiles(dir);
    return own.run(['sign-checkpoint', '--tiles', dir], { input });
  }
  verifyAll((await sign(logOfSize(100))).stdout, own.vkeys);
  expectRefusal(await sign(logOfSize(99).append('fork', 'more')), 1, /proof/);
  expectRefusal(await sign(logOfSize(300), logOfSize(300).unsignedRequest(100n)), 2, /its own proof/);
  verifyAll((await sign(logOfSize(300))).stdout, own.vkeys);
});
