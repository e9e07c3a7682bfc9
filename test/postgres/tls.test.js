import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterEach, expect, test, vi } from 'vitest';
import { explain } from '../../src/errors.ts';
import { postgresStore } from '../../src/index.ts';
import { expectRefusal } from '../cli/helpers.js';
import { instance } from '../support/instances.js';
import { tempDir } from '../support/temp.js';
import { fileCluster, SECRET, testCluster } from './cluster.js';

/** It has no TLS. */
const plain = fileCluster();
afterEach(() => vi.unstubAllEnvs());

/** Gives `TLS` or `plaintext`, as the server sees the connection, or the error. */
async function connect(cluster, url, query, env = {}) {
  vi.unstubAllEnvs();
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  const store = await postgresStore(url + query, { create: true })
    .catch(explain)
    .finally(() => vi.unstubAllEnvs());
  if (typeof store === 'string') return store;
  const [{ ssl }] = await cluster.sql(
    "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE usename = 'cosigner' ORDER BY backend_start DESC",
  );
  await store.close();
  return ssl ? 'TLS' : 'plaintext';
}

function certificate(subject, names) {
  const dir = tempDir();
  const request = 'req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key -out cert -subj';
  const args = [...request.split(' '), `/CN=${subject}`, '-addext', `subjectAltName=${names}`];
  execFileSync('openssl', args, { cwd: dir, stdio: 'ignore' });
  return { key: join(dir, 'key'), cert: join(dir, 'cert') };
}

const NO_TLS = 'does not support SSL';

test('nothing that asks for protection connects in plaintext', async () => {
  const url = await plain.database();
  const empty = join(tempDir(), 'empty');
  writeFileSync(empty, '');
  for (const [query, env, cause] of [
    ['?channel_binding=require', {}, 'channel_binding=require is unknown or not supported'],
    ['?ssl_mode=require', {}, '"ssl_mode"'],
    ['?SSLMODE=require', {}, '"SSLMODE"'],
    ['?sslmode=requier', {}, 'sslmode=requier'],
    ['?sslmode=', {}, 'sslmode= is'],
    ['?sslmode', {}, 'sslmode= is'],
    ['&sslmode=require', {}, 'write "?"'],
    ['?sslmode=require&sslmode=disable', {}, 'sslmode twice'],
    ['?ssl=true&sslmode=disable', {}, 'contradicts'],
    ['?gssencmode=require', {}, 'gssencmode=require'],
    ['?requiressl=1', {}, 'requiressl=1'],
    ['?require_auth=scram-sha-256', {}, '"require_auth"'],
    ['?sslcrl=file', {}, '"sslcrl"'],
    ['?dbname=other', {}, '"dbname"'],
    ['?constructor=1', {}, '"constructor"'],
    ['?connect_timeout=soon', {}, 'connect_timeout'],
    ['', { PGCONNECT_TIMEOUT: 'soon' }, 'PGCONNECT_TIMEOUT'],
    ['?sslrootcert=system&sslmode=disable', {}, 'needs sslmode=verify-full'],
    ['', { PGSSLROOTCERT: 'system', PGSSLMODE: 'no-verify' }, 'needs sslmode=verify-full'],
    ['?sslrootcert=', {}, 'sslrootcert: '],
    [`?sslrootcert=${empty}`, {}, 'sslrootcert: the file is not in PEM'],
    [`?password=a&${SECRET}`, {}, 'after the password'],
    [`?sslmode=require;password=${SECRET}`, {}, 'sslmode=require…'],
    ['', { PGSSLMODE: 'requier' }, 'PGSSLMODE=requier'],
    ['', { PGSSLMODE: '' }, 'PGSSLMODE= is'],
    ['', { PGSSL_MODE: 'require' }, 'PGSSL_MODE'],
    ['', { PGCHANNELBINDING: 'require' }, 'PGCHANNELBINDING=require'],
    ['', { PGGSSENCMODE: 'require' }, 'PGGSSENCMODE=require'],
    ['', { PGREQUIRESSL: '1' }, 'PGREQUIRESSL=1'],
    ['', { PGSERVICE: 'witness' }, 'PGSERVICE'],
    ['', { PGSSLROOTCERT: `${empty}.missing` }, 'PGSSLROOTCERT: '],
    ['', { PGSSLROOTCERT: 'system' }, NO_TLS],
    ['?ssl=true', {}, NO_TLS],
    ['?ssl_min_protocol_version=TLSv1.3', {}, NO_TLS],
    ...['allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'].flatMap((mode) => [
      [`?sslmode=${mode}`, { PGSSLMODE: 'disable' }, NO_TLS],
      ['', { PGSSLMODE: mode }, NO_TLS],
    ]),
  ]) {
    const result = await connect(plain, url, query, env);
    expect(result, query).toContain(cause);
    expect(result).not.toContain(SECRET);
  }
});

test('settings that allow plaintext connect', async () => {
  const url = await plain.database();
  for (const [query, env] of [
    ['', { PGDATA: '/unused', PGSSLROOTCERT: '' }],
    ['?sslmode=disable', { PGSSLMODE: 'require', PGSSLROOTCERT: '/missing' }],
    ['?ssl=0&application_name=w&connect_timeout=10&target_session_attrs=read-write', {}],
    ['?channel_binding=prefer&gssencmode=disable', {}],
  ])
    expect(await connect(plain, url, query, env), query).toBe('plaintext');
});

test("the state, the ledger and an import's source are all checked", async () => {
  const url = await plain.database();
  const taker = instance();
  await taker.init();
  for (const [query, env, cause] of [
    ['?ssl_mode=require', {}, /"ssl_mode"/],
    ['', { PGSSLMODE: 'requier' }, /PGSSLMODE=requier/],
  ]) {
    const place = url + query;
    for (const changes of [{ state: place }, { ledger: place }]) {
      const { code, stderr } = await instance(changes).command(['init'], { env });
      expect({ code, stderr }).toEqual({ code: 2, stderr: expect.stringMatching(cause) });
    }
    expectRefusal(await taker.command(['state', 'import', '--from', 'postgres', place], { env }), 2, cause);
  }
});

test('certificates are checked, from the URL and from variables, and the driver prints no warning', async () => {
  const [server, client] = [certificate('db', 'IP:127.0.0.1'), certificate('cosigner', 'DNS:client')];
  const own = await testCluster();
  const url = await own.database();
  const copy = (name, path) => own.file(name, readFileSync(path));
  const restart = async ({ key, cert }, more) => {
    await own.crash();
    await own.start({
      ssl: 'on',
      ssl_key_file: copy('key', key),
      ssl_cert_file: copy('cert', cert),
      ...more,
    });
  };
  const check = async (cases) => {
    for (const [query, env, result] of cases)
      expect(await connect(own, url, query, env), query).toMatch(result);
  };
  await restart(server, { ssl_max_protocol_version: 'TLSv1.2' });
  const env = { PGSSLROOTCERT: server.cert };
  await check([
    ['?sslmode=require', {}, 'self-signed'],
    ['', { PGSSLMODE: 'require' }, 'self-signed'],
    ['?sslmode=require', env, /^TLS$/],
    ['', env, /^TLS$/],
    ['?channel_binding=prefer', env, /^TLS$/],
    ['?ssl_min_protocol_version=TLSv1.3', env, 'protocol version'],
    [`?sslrootcert=${client.cert}`, env, 'self-signed'],
    ['?sslmode=no-verify', {}, /^TLS$/],
    ['?sslmode=require&uselibpqcompat=true', {}, /^TLS$/],
    ['?sslmode=require&uselibpqcompat=true', { PGSSLROOTCERT: client.cert }, 'self-signed'],
  ]);
  const { code, stderr } = await instance({ state: `${await own.database()}?sslmode=require` }).command(
    ['init'],
    { env },
  );
  expect({ code, stderr }).toEqual({ code: 0, stderr: expect.not.stringMatching(/SECURITY WARNING/) });

  // The server now has a certificate for another name, and demands one from the client.
  const rules = 'host all postgres all scram-sha-256\nhostssl all cosigner all cert\n';
  await restart(client, { ssl_ca_file: copy('ca', client.cert), hba_file: own.file('hba', rules) });
  const mutual = { PGSSLROOTCERT: client.cert, PGSSLCERT: client.cert, PGSSLKEY: client.key };
  await check([
    ['?sslmode=verify-ca', mutual, 'does not match'],
    ['?sslmode=verify-ca&uselibpqcompat=true', mutual, /^TLS$/],
    ['?sslmode=no-verify', {}, 'requires a valid client certificate'],
  ]);
});
