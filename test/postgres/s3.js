// An S3 server of the tests' own, on a free loopback port, and a proxy before it that can fail.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buffer } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { AwsClient } from 'aws4fetch';
import { afterAll, beforeAll, onTestFinished } from 'vitest';
import { versitygw } from '../../scripts/versitygw.js';
import { SECRET } from './cluster.js';

const KEYS = { accessKeyId: 'mirror', secretAccessKey: `${SECRET}/+key` };

/** It sets every variable that counts, so that none of the caller's leads to another server. */
const variables = (endpoint) => ({
  AWS_ENDPOINT_URL_S3: endpoint,
  AWS_REGION: 'eu-west-1',
  AWS_ACCESS_KEY_ID: KEYS.accessKeyId,
  AWS_SECRET_ACCESS_KEY: KEYS.secretAccessKey,
  AWS_SESSION_TOKEN: '',
});

async function listening(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `http://127.0.0.1:${server.address().port}`;
}

/** One server for all the tests of a file. `fetch` makes a signed request of it. */
export function fileS3() {
  const client = new AwsClient({ ...KEYS, service: 's3', region: 'eu-west-1', retries: 0 });
  let [dir, child, ended] = [];
  let buckets = 0;
  const s3 = {
    fetch: (path, options) => client.fetch(`${s3.url}/${path}`, options),
    /** The name of a new bucket. */
    async bucket() {
      const name = `bucket${++buckets}`;
      const response = await s3.fetch(name, { method: 'PUT' });
      if (!response.ok) throw new Error(await response.text());
      return name;
    },
  };
  beforeAll(async () => {
    dir = mkdtempSync(join(tmpdir(), 'cosigner-s3-'));
    const probe = createServer();
    s3.url = await listening(probe);
    s3.env = variables(s3.url);
    await once(probe.close(), 'close');
    // By default it would listen on every address. Its other listeners, and all that it can send, are off unless a
    // flag or a variable turns them on. It stops if the test's process is killed.
    const flags = [
      `--port=${new URL(s3.url).host}`,
      '--region=eu-west-1',
      `--iam-dir=${dir}`,
      '--keep-alive',
    ];
    child = spawn('setpriv', ['--pdeathsig=KILL', versitygw(), ...flags, 'posix', dir], {
      env: {
        PATH: process.env.PATH,
        ROOT_ACCESS_KEY: KEYS.accessKeyId,
        ROOT_SECRET_KEY: KEYS.secretAccessKey,
      },
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    ended = once(child, 'close');
    let log = '';
    child.stderr.on('data', (text) => (log += text));
    while (!(await s3.fetch('').catch(() => false))) {
      if (child.exitCode !== null) throw new Error(`versitygw did not start: ${log}`);
      await sleep(50);
    }
  });
  afterAll(async () => {
    child?.kill('SIGKILL');
    await ended;
    rmSync(dir, { recursive: true, force: true });
  });
  return s3;
}

/**
 * `env` leads through the proxy. Its `onCall(call)` gives the reply: `{ status, headers, body }`, `'hang'` or `'cut'`.
 * `call.pass()` has the real server answer, and `call.kind` is GET, PUT, DELETE or LIST.
 */
export async function s3Proxy(s3) {
  const self = { onCall: (call) => call.pass() };
  async function answer(incoming, response) {
    const { method, url, headers } = incoming;
    const body = await buffer(incoming);
    async function pass(sent = body) {
      const [reply] = await once(request(s3.url + url, { method, headers }).end(sent), 'response');
      return { status: reply.statusCode, headers: reply.headers, body: await buffer(reply) };
    }
    const reply = await self.onCall({ kind: url.includes('?') ? 'LIST' : method, url, headers, body, pass });
    if (reply === 'cut') response.destroy();
    else if (reply !== 'hang') response.writeHead(reply.status, reply.headers).end(reply.body);
  }
  const server = createServer((incoming, response) =>
    answer(incoming, response).catch(() => response.destroy()),
  );
  self.env = variables(await listening(server));
  onTestFinished(() => (server.closeAllConnections(), once(server.close(), 'close')));
  return self;
}

export const s3Error = (status, code, headers) => ({
  status,
  headers,
  body: `<Error><Code>${code}</Code><Token-0>${SECRET}</Token-0></Error>`,
});
