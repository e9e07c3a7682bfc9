import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import http from 'node:http';
import https from 'node:https';
import { connect } from 'node:net';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { afterEach, expect, onTestFinished, test, vi } from 'vitest';
import { send } from '../../src/client/http.ts';
import { readLogList } from '../../src/client/log-list.ts';
import { proxyFor } from '../../src/client/proxy.ts';
import { collect, openTiles, Policy } from '../../src/index.ts';
import { start } from '../support/command.js';
import { fileIn, peer, policyText, tiledLog, witness } from './helpers.js';

afterEach(() => void vi.unstubAllEnvs());
const get = (url, signal = new AbortController().signal) => send(url, { limit: 1000, signal });

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  return `127.0.0.1:${server.address().port}`;
}

/** A proxy that reaches only loopback. `onTunnel(socket)` takes the place of a tunnel. */
async function proxy({ onTunnel, tls } = {}) {
  const seen = [];
  const record = ({ method, url, headers }) => seen.push({ method, url, headers });
  const server = (tls ? https : http).createServer(tls ?? {}, (request, response) => {
    record(request);
    const { port, pathname: path } = new URL(request.url);
    const { method, headers } = request;
    const onward = http.request({ host: '127.0.0.1', port, path, method, headers }, (answer) =>
      answer.pipe(response.writeHead(answer.statusCode, answer.headers)),
    );
    pipeline(request, onward, () => {});
  });
  server.on('connect', (request, socket) => {
    record(request);
    onTestFinished(() => void socket.destroy());
    socket.on('error', () => {});
    if (onTunnel) return onTunnel(socket);
    socket.write('HTTP/1.1 200 OK\r\n\r\n');
    pipeline(socket, connect(Number(request.url.split(':')[1]), '127.0.0.1'), socket, () => {});
  });
  return { host: await listen(server), seen };
}

/** A tiled log behind HTTPS, whose certificate is for `name`. */
async function secureLog(name) {
  const { dir, log } = tiledLog(3);
  const [key, cert] = ['key', 'cert'].map((file) => join(dir, file));
  const request = 'req -x509 -newkey ed25519 -nodes -subj /CN=log -addext'.split(' ');
  execFileSync('openssl', [...request, `subjectAltName=${name}`, '-keyout', key, '-out', cert], {
    stdio: 'ignore',
  });
  const tls = { key: readFileSync(key), cert: readFileSync(cert) };
  const host = await listen(https.createServer(tls, ({ url }, response) => response.end(fileIn(dir, url))));
  const prove = (HTTPS_PROXY) =>
    start(['prove', '--tiles', `https://${host}`, '--index', '1'], {
      env: { HTTPS_PROXY, NODE_EXTRA_CA_CERTS: cert },
    }).done;
  return { log, host, tls, prove };
}

test('tiles, lists and collect go through HTTP_PROXY, even to loopback', async () => {
  const { log, dir } = tiledLog(5);
  writeFileSync(join(dir, 'list'), `logs/v0\nvkey ${log.vkey}\n`);
  const site = await peer(({ path }) => fileIn(dir, path));
  const w = await witness('w');
  const { host, seen } = await proxy();
  vi.stubEnv('HTTP_PROXY', `http://me:p%40ss@${host}`);

  const checkpoint = await openTiles(site.url).checkpoint();
  expect((await readLogList(`${site.url}//list`, new AbortController().signal)).logs).toHaveLength(1);
  expect((await collect(checkpoint, Policy.parse(policyText([w])))).quorum.met).toBe(true);
  expect(seen.map(({ method, url }) => `${method} ${url}`)).toEqual([
    `GET ${site.url}/checkpoint`,
    `GET ${site.url}//list`,
    `POST ${w.url}/add-checkpoint`,
  ]);
  expect(seen[0].headers['proxy-authorization']).toBe(`Basic ${btoa('me:p@ss')}`);

  vi.stubEnv('NO_PROXY', '127.0.0.1');
  expect(await openTiles(site.url).checkpoint()).toBe(checkpoint);
  expect(seen).toHaveLength(3);
});

test.each(['http', 'https'])('HTTPS goes through the tunnel of an %s proxy', async (scheme) => {
  const { log, host, tls, prove } = await secureLog('IP:127.0.0.1');
  const via = await proxy(scheme === 'https' ? { tls } : {});
  expect(await prove(`${scheme}://${via.host}`)).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(log.checkpoint()),
  });
  expect(via.seen).toMatchObject(Array(2).fill({ method: 'CONNECT', url: host }));
});

test("a certificate for the proxy's name does not pass for the server's", async () => {
  const { prove } = await secureLog('DNS:localhost');
  const { host } = await proxy();
  expect(await prove(host.replace('127.0.0.1', 'localhost'))).toMatchObject({
    code: 3,
    stderr: expect.stringContaining('does not match certificate'),
  });
});

test.each([302, 404, 407])("a proxy's %i is not taken for the server's answer", async (status) => {
  const { host } = await proxy({ onTunnel: (socket) => socket.end(`HTTP/1.1 ${status} No\r\n\r\n`) });
  vi.stubEnv('https_proxy', `me:secret@${host}`);
  await expect(get(`https://${host}/`)).rejects.toMatchObject({
    code: 'unavailable',
    message: `the tunnel was refused with status ${status} (through the proxy at ${host})`,
  });
});

test('the deadline closes the connection to a silent proxy', async () => {
  const stop = new AbortController();
  let ended;
  const onTunnel = (socket) => {
    ended = once(socket.resume(), 'end');
    stop.abort();
  };
  const { host } = await proxy({ onTunnel });
  vi.stubEnv('HTTPS_PROXY', host);
  await expect(get(`https://${host}/`, stop.signal)).rejects.toThrow('no answer came in time');
  await ended;
}, 10_000);

test.each(['socks5://me:secret@127.0.0.1', 'http://me:secret@'])(
  '%s is refused, and not bypassed',
  async (value) => {
    const { url, requests } = await peer(() => 'direct');
    vi.stubEnv('HTTP_PROXY', value);
    await expect(get(url)).rejects.toMatchObject({
      code: 'config',
      message: '$HTTP_PROXY is not the http or https URL of a proxy',
    });
    expect(requests).toEqual([]);
  },
);

test('each scheme has its own variable, and lower case wins', () => {
  vi.stubEnv('HTTP_PROXY', 'upper.example');
  vi.stubEnv('http_proxy', 'lower.example:3128');
  expect(proxyFor(new URL('http://log.example')).href).toBe('http://lower.example:3128/');
  expect(proxyFor(new URL('https://log.example'))).toBeUndefined();
});

test.each([
  ['*', 'log.example', true],
  ['a.test, LOG.example', 'log.example', true],
  ['log.example', 'a.log.example', true],
  ['.log.example', 'a.log.example', true],
  ['*.log.example', 'a.log.example', true],
  ['log.example', 'catalog.example', false],
  ['log.example:443', 'log.example', true],
  ['log.example:443', 'log.example:8443', false],
  [',.', 'log.example.', false],
  ['192.0.2.0/24', '192.0.2.7', true],
  ['192.0.2.0/30', '192.0.2.7', false],
  ['192.0.2.0/33 2.7 ::/0', '192.0.2.7', false],
  ['::1', '[::1]:8443', true],
  ['[::1]:8443', '[::1]:8443', true],
  ['', 'localhost', false],
])('NO_PROXY=%s exempts %s: %s', (entries, host, isExempt) => {
  vi.stubEnv('HTTPS_PROXY', 'proxy.example');
  vi.stubEnv('NO_PROXY', entries);
  expect(proxyFor(new URL(`https://${host}`)) === undefined).toBe(isExempt);
});
