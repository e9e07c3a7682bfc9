// Files as editors and Windows shells save them. Ours are read all the same, and signed ones are refused by name.

import { X509Certificate } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
import { describe, expect, test } from 'vitest';
import { parseKeyFile } from '../../signers/key-file.ts';
import { readPin } from '../../signers/pkcs11/pin.ts';
import { proofsFrom } from '../../src/cli/checkpoint-input.ts';
import { keyOrFile, logKeyOrFile } from '../../src/cli/key-input.ts';
import { readPolicy } from '../../src/cli/policy-input.ts';
import { loadConfig } from '../../src/config/load.ts';
import { parseSubmitters } from '../../src/formats/submitters.ts';
import { parseVkey } from '../../src/formats/vkey.ts';
import { bastionCa } from '../../src/service/bastion.ts';
import { readListOf } from '../../src/service/lists.ts';
import { withPasswordFile } from '../../src/service/stores.ts';
import { withPassword } from '../../src/store/postgres/url.ts';
import { memoryLog } from '../../src/testing.ts';
import { inspect } from '../../src/trust/inspect.ts';
import { verifyCheckpoint } from '../../src/trust/judge.ts';
import { tempWitness } from '../support/command.js';
import { KEY_FILES, seed } from '../support/key-files.js';
import { ed25519Key } from '../support/logs.js';
import { sigsumProof, tlogProof } from '../support/proofs.js';
import { tempToken } from '../support/softhsm.js';
import { tempDir } from '../support/temp.js';
import { expectRefusal, verifyAll } from './helpers.js';

const utf16 = (text) => Buffer.from(text, 'utf16le');
const crlf = (text) => text.replaceAll('\n', '\r\n');

/** Each is a name, the change, and what the refusal of a signed file must say. */
const WAYS = [
  ['a byte-order mark', (text) => `\ufeff${text}`, /byte-order mark/],
  ['CRLF', crlf, /CRLF/],
  ['CR', (text) => text.replaceAll('\n', '\r'), /CR or CRLF/],
  ['no final newline', (text) => text.slice(0, -1), /final newline/],
  ['UTF-16LE and CRLF', (text) => utf16(`\ufeff${crlf(text)}`), /UTF-16/],
  ['UTF-16BE', (text) => utf16(`\ufeff${text}`).swap16(), /UTF-16/],
  ['unmarked UTF-16LE', utf16, /UTF-16/],
  ['unmarked UTF-16BE', (text) => utf16(text).swap16(), /UTF-16/],
];

function saved(content) {
  const file = join(tempDir(), 'file');
  writeFileSync(file, content);
  return file;
}

const settings = {
  name: 'témoin.example',
  keys: [{ backend: 'file', algorithm: 'ed25519', path: 'k' }],
  state: 's',
};
const config = `${JSON.stringify(settings, null, 2)}\n`;
const DATABASE = 'postgres://witness@127.0.0.1/witness';
const log = memoryLog('log.example/a').append('a', 'b');
const SIGNED = {
  checkpoint: log.checkpoint(),
  'add-checkpoint': log.request(1n),
  'sign-checkpoint': log.unsignedRequest(1n),
  'sign-subtree': log.subtreeRequest(0n, 1n, log.checkpoint()),
  'tlog-proof': tlogProof('leaf', ed25519Key('log.example/a')),
  'sigsum-proof': sigsumProof('message').proof,
};

describe.each(WAYS)('with %s', (_, save, cause) => {
  test('a config, a PIN and every form of key are read', async () => {
    expect(loadConfig(saved(save(config)))).toMatchObject(settings);
    expect(await readPin({ file: saved(save(' pïn \n')) }, '/')).toBe(' pïn ');
    for (const [, algorithm, text] of KEY_FILES)
      expect(parseKeyFile(Buffer.from(save(text)))).toEqual({ algorithm, seed });
  });

  test('a password, a CA file, a list, a policy, a proof and public keys are read', async () => {
    const file = (text) => saved(save(text));
    const base = { file: '/config.json' };
    const place = withPasswordFile(
      { ...base, statePasswordFile: file('pässword\n  \n') },
      'statePasswordFile',
      DATABASE,
    );
    expect(place).toBe(withPassword(DATABASE, 'pässword'));
    const pem = `${rootCertificates[0]}\n`;
    expect(
      bastionCa({ ...base, bastion: { ca: file(pem) } })
        .toString()
        .trim(),
    ).toBe(pem.trim());
    const list = file(`logs/v0\nvkey ${log.vkey}\nqpd 24\ncontact a@log.example\n`);
    expect((await readListOf(base, list, new AbortController().signal)).logs).toMatchObject([
      { keys: [log.vkey] },
    ]);
    const policy = `log ${log.vkey}\nquorum none\n`;
    expect(verifyCheckpoint(log.checkpoint(), readPolicy({ policy: file(policy) })).size).toBe(2n);
    const hashes = [1, 2].map((byte) => Buffer.alloc(32, byte));
    const proof = file(hashes.map((hash) => `${hash.toString('base64')} \n`).join(''));
    expect((await proofsFrom([proof], [])())[0].map((hash) => Buffer.from(hash))).toEqual(hashes);
    expect(logKeyOrFile('KEY', file(`${log.vkey}\n`))).toBe(log.vkey);
    const submitter = Buffer.from(parseVkey(log.vkey).publicKey).toString('hex');
    expect(parseSubmitters(keyOrFile(file(`# Ours\n${submitter}\n`)))).toHaveLength(1);
  });

  test('every kind of signed file is refused, with the cause', () => {
    for (const [kind, text] of Object.entries(SIGNED)) {
      expect(inspect(text).kind).toBe(kind);
      expect(() => inspect(Buffer.from(save(text))), kind).toThrow(cause);
    }
  });
});

test.each([
  ['a hyphen', (text) => text.replace('—', '-'), /hyphen/],
  ['two hyphens', (text) => text.replace('—', '--'), /hyphen/],
  ['an en dash', (text) => text.replace('—', '–'), /short dash/],
  [
    'the em dash of Windows-1252',
    (text) => Buffer.from(text.replace('—', '\x97'), 'latin1'),
    /not valid UTF-8/,
  ],
])('a signature line with %s is refused, with the cause', (_, save, cause) => {
  for (const text of Object.values(SIGNED).filter((text) => text.includes('—')))
    expect(() => inspect(Buffer.from(save(text)))).toThrow(cause);
});

test('a config or a PIN in a legacy code page is refused, and not guessed at', async () => {
  expect(() => loadConfig(saved(Buffer.from(config, 'latin1')))).toThrow(/not valid UTF-8/);
  await expect(readPin({ file: saved(Buffer.from('pïn\n', 'latin1')) }, '/')).rejects.toThrow(
    /not valid UTF-8/,
  );
});

test('a password in a legacy code page and a CA file in DER are refused by name', () => {
  const statePasswordFile = saved(Buffer.from('pässword\n', 'latin1'));
  const ca = saved(new X509Certificate(rootCertificates[0]).raw);
  const config = { file: '/config.json', statePasswordFile, bastion: { ca } };
  expect(() => withPasswordFile(config, 'statePasswordFile', DATABASE)).toThrow(/not valid UTF-8/);
  expect(() => bastionCa(config)).toThrow(/bastion.ca: .*not in PEM form/);
});

test('a PIN is not taken from the start of a large file', async () => {
  await expect(readPin({ file: saved(`a${'\n'.repeat(5000)}b`) }, '/')).rejects.toThrow(/too large/);
});

test('the command signs with a config, PIN and key from PowerShell, but takes no checkpoint from it', async () => {
  const token = tempToken();
  const witness = await tempWitness({ logs: [log], args: ['--pkcs11', token.uri()] });
  const redirected = (text) => utf16(`\ufeff${crlf(text)}`);
  for (const file of [join(witness.dir, witness.settings().keys[1].path), witness.file, token.pinFile])
    writeFileSync(file, redirected(readFileSync(file, 'utf8')));
  expectRefusal(await witness.run(['cosign', saved(redirected(log.checkpoint()))]), 1, /UTF-16/);
  verifyAll((await witness.run(['cosign', saved(log.checkpoint())])).stdout, witness.vkeys);
});
