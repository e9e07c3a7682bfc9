import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, test } from 'vitest';
import { loadConfig, pathIn } from '../../src/config/load.ts';
import { memoryLog } from '../../src/testing.ts';
import { tempDir } from '../support/temp.js';

const shipped = (name) => fileURLToPath(new URL(`../../${name}`, import.meta.url));
const key = { backend: 'file', algorithm: 'ed25519', path: 'key.pem' };
const token = { backend: 'pkcs11', algorithm: 'ed25519', uri: 'pkcs11:object=k?module-name=softhsm2' };
const good = { name: 'w.example', keys: [key], state: 'state.db' };
const log = { keys: [memoryLog('log.example').vkey] };

function saved(content) {
  const file = join(tempDir(), 'config.json');
  writeFileSync(file, content);
  return file;
}

/** What the refusal says after the file's name. */
function refusal(content) {
  const file = saved(content);
  try {
    loadConfig(file);
  } catch (error) {
    expect(error.code).toBe('config');
    expect(error.message.startsWith(`${file}: `), error.message).toBe(true);
    return error.message.slice(file.length + 2);
  }
  throw new Error('the config was accepted');
}

test('the example loads', () => {
  expect(loadConfig(shipped('config.example.json')).logs[0].origin).toBe('go.sum database tree');
});

test('the shipped JSON Schema is the one that the script makes', () => {
  const made = execFileSync(process.execPath, [shipped('scripts/schema.js')]);
  expect(JSON.parse(readFileSync(shipped('config.schema.json')))).toEqual(JSON.parse(made));
});

test('the defaults are loopback and no logs, and paths are relative to the file', () => {
  const file = saved(JSON.stringify(good));
  const config = loadConfig(file);
  expect(config).toMatchObject({ listen: { host: '127.0.0.1', port: 7380 }, logs: [], logLevel: 'info' });
  expect(pathIn(config, config.state)).toBe(join(dirname(file), 'state.db'));
});

test('reads an IPv6 address and a mechanism in hex', () => {
  const settings = { ...good, listen: '[::1]:80', keys: [{ ...token, mechanism: '0x80001057' }] };
  expect(loadConfig(saved(JSON.stringify(settings)))).toMatchObject({
    listen: { host: '::1', port: 80 },
    keys: [{ mechanism: 0x80001057 }],
  });
});

const windows = `\ufeff${JSON.stringify(good, null, 2).replaceAll('\n', '\r\n')}`;
test.each([
  ['UTF-8', Buffer.from(windows)],
  ['UTF-16LE', Buffer.from(windows, 'utf16le')],
  ['UTF-16BE', Buffer.from(windows, 'utf16le').swap16()],
])('reads %s with a byte-order mark and CRLF', (_, bytes) => {
  expect(loadConfig(saved(bytes))).toMatchObject(good);
});

test.each([
  [{ state: undefined, stat: 'x' }, /^unknown key "stat"\. Did you mean "state"\?/],
  [{ logs: [{ ...log, orign: 'x' }] }, /^logs\[0\]: unknown key "orign"\. Did you mean "origin"/],
  [{ keys: [{ ...key, Path: 'x' }] }, /^keys\[0\]: unknown key "Path"\. Did you mean "path"/],
  [{ name: undefined }, /^name: is missing\. Add it, as a string/],
  [{ name: 'a b' }, /^name: .*space/],
  [{ name: 'a'.repeat(256), keys: [{ ...key, algorithm: 'ml-dsa-44' }] }, /^name: .*255/],
  [{ keys: [] }, /^keys: must list at least one key/],
  [{ keys: Array(17).fill(key) }, /^keys: must list at most 16/],
  [{ keys: [{ ...key, backend: 'hsm' }] }, /^keys\[0\]\.backend: must be "pkcs11"/],
  [{ keys: [{ ...key, algorithm: 'rsa' }] }, /^keys\[0\]\.algorithm: must be "ed25519" or "ml-dsa-44"/],
  [{ keys: [{ ...token, uri: 'token=a' }] }, /^keys\[0\]\.uri: .*must look like pkcs11:/],
  [{ keys: [{ ...token, publicKey: 'xyz' }] }, /^keys\[0\]\.publicKey: .*hex/],
  [{ keys: [{ ...token, timeoutSeconds: 0 }] }, /^keys\[0\]\.timeoutSeconds: must be above 0/],
  [{ keys: [{ ...token, timeoutSeconds: 601 }] }, /^keys\[0\]\.timeoutSeconds: must be at most 600/],
  [{ listen: ':7380' }, /^listen: must be HOST:PORT/],
  [{ listen: '127.0.0.1:65536' }, /^listen: must be HOST:PORT/],
  [{ pathPrefix: 'witness' }, /^pathPrefix: .*"\/witness"/],
  [{ logs: {} }, /^logs: must be an array/],
  [{ logs: [{ origin: 'a' }] }, /^logs\[0\]: give the log's vkey/],
  [{ logs: [{ keys: ['junk'] }] }, /^logs\[0\]: keys\[0\]: .*vkey/],
  [{ logs: [{ ...log, qpd: 0 }] }, /^logs\[0\]\.qpd: must be at least 1/],
  [{ logs: [log, log] }, /^logs\[1\]: .*listed twice\. Give one entry/],
  [{ logs: [{ ...log, origin: good.name }] }, /^logs\[0\]: .*this cosigner's name/],
])('a mistake names the file, the key and the mend (%#)', (change, message) => {
  expect(refusal(JSON.stringify({ ...good, ...change }))).toMatch(message);
});

test.each([
  ['a missing comma', '{\n"name": "a"\n  "state": "b"}', /line 3, column 3: a comma must come/],
  ['curly quotes', '{"name": “a”}', /line 1, column 10: .*straight double quotes/],
  ['a key that would set the prototype', JSON.stringify(good).replace('{', '{"__proto__": {},'), /__proto__/],
  ['a repeated key', '{"logs": [{"logs": "}"}],\n"logs": []}', /line 2, column 1: "logs" appears twice/],
  ['an empty file', '', /line 1, column 1: a value must come/],
  ['a list', '[]', /must be an object/],
  ['Latin-1', Buffer.from('{"name": "é"}', 'latin1'), /Save it as UTF-8/],
])('refuses %s', (_, content, message) => {
  expect(refusal(content)).toMatch(message);
});

test.each([
  ['in the URI', JSON.stringify({ ...good, keys: [{ ...token, uri: `${token.uri}&pin-value=s3cret` }] })],
  ['under a key of its own', JSON.stringify({ ...good, keys: [{ ...token, pin: 's3cret' }] })],
  ['in broken JSON', '{"pin": s3cret}'],
])('a PIN %s is refused and not repeated', (_, content) => {
  expect(refusal(content)).not.toContain('s3cret');
});
