// `tlog-cosigner/verify` in Chromium, bundled by Vite with no configuration, against the same calls on Node.

import { generateKeyPairSync } from 'node:crypto';
import { cpSync, mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { verifyAsync } from '@noble/ed25519';
import { chromium } from 'playwright-core';
import { build, preview } from 'vite';
import { afterAll, beforeAll, expect, test } from 'vitest';
import * as library from '#dist/src/verify.js';
import { edgeSignatures } from '../support/ed25519-edges.js';
import * as logs from '../support/logs.js';
import { ROOT } from '../support/manual.js';
import { MERKLE_KINDS, merkleCases } from '../support/merkle-cases.js';
import { sigsumProof, tlogProof } from '../support/proofs.js';
import { describeVectors, readVector, vectors } from '../support/vectors.js';
import { outcomesOf, toJson } from './calls.js';

const { cosignatureKey, ecdsaKey, ed25519Key, mlDsaKey, rfc6962Key } = logs;
const { sha256, signatureLine, signedNote, treeHead } = logs;

const PAGE = `<!doctype html><link rel="icon" href="data:,"><script type="module">
  import * as library from 'tlog-cosigner/verify';
  import { outcomesOf } from './calls.js';
  globalThis.run = (calls) => outcomesOf(library, calls);
</script>`;

/** Makes a user's project, which has a page, the built package and that package's dependencies. */
function makeProject(root) {
  const modules = join(root, 'node_modules');
  for (const file of ['dist', 'package.json'])
    cpSync(join(ROOT, file), join(modules, 'tlog-cosigner', file), { recursive: true });
  for (const name of Object.keys(JSON.parse(readFileSync(join(ROOT, 'package.json'))).dependencies)) {
    mkdirSync(dirname(join(modules, name)), { recursive: true });
    symlinkSync(join(ROOT, 'node_modules', name), join(modules, name));
  }
  cpSync(join(ROOT, 'test/system/calls.js'), join(root, 'calls.js'));
  writeFileSync(join(root, 'index.html'), PAGE);
}

let root, bundle, server, browser, page;
const complaints = [];
beforeAll(async () => {
  root = mkdtempSync(join(tmpdir(), 'cosigner-'));
  makeProject(root);
  bundle = await build({ root, logLevel: 'warn' });
  server = await preview({ root, preview: { host: '127.0.0.1', port: 0 } });
  browser = await chromium.launch({
    executablePath: process.env.COSIGNER_CHROMIUM ?? '/usr/bin/chromium',
    args: ['--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1', '--no-proxy-server'],
  });
  page = await browser.newPage();
  page.on('pageerror', (error) => complaints.push(error.message));
  page.on('console', (message) => complaints.push(message.text()));
  await page.goto(server.resolvedUrls.local[0]);
});
afterAll(async () => {
  await browser?.close();
  await server?.close();
  rmSync(root, { recursive: true, force: true });
});

const parse = (outcomes) => outcomes.map((outcome) => JSON.parse(outcome));
const onNode = (calls) => parse(outcomesOf(library, calls.map(toJson)));
const inBrowser = async (calls) =>
  parse(await page.evaluate((all) => globalThis.run(all), calls.map(toJson)));
const verdicts = (outcomes) => outcomes.map(({ name, code }) => code ?? name ?? 'accepted');

/** Fails unless both platforms give the same values and errors, and returns them. */
async function agreed(calls) {
  expect(calls).not.toEqual([]);
  const outcomes = await inBrowser(calls);
  expect(outcomes).toEqual(onNode(calls));
  return outcomes;
}

async function expectAccepted(calls) {
  expect(new Set(verdicts(await agreed(calls)))).toEqual(new Set(['accepted']));
}

async function expectUnsupported(calls) {
  expect(new Set(verdicts(onNode(calls)))).toEqual(new Set(['accepted']));
  for (const outcome of await inBrowser(calls)) {
    expect(outcome).toMatchObject({ name: 'CosignerError', code: 'unsupported' });
    expect(outcome.message).toMatch(/browser.*ECDSA and RSA keys .* need Node/);
  }
}

/** Gives the call again and again, each time with one byte of its first argument changed. */
function damaged([name, input, ...rest], times = 12) {
  return Array.from({ length: times }, (_, turn) => {
    const bytes = Buffer.from(input);
    bytes[Math.floor(((turn + 0.5) / times) * bytes.length)] ^= turn % 3 === 2 ? 0x80 : 1;
    return [name, bytes, ...rest];
  });
}

const log = ed25519Key('log.example/é');
const keys = [log, cosignatureKey('a'), mlDsaKey('b')];
const vkeys = keys.map(({ vkey }) => vkey);

test("the page loads quietly, with nothing of Node's and no global Buffer", async () => {
  const modules = bundle.output.flatMap(({ moduleIds = [] }) => moduleIds).join('\n');
  expect(modules).toContain('platform/browser.js');
  expect(modules).not.toMatch(/browser-external|node:|platform\/node\.js/);
  expect(await page.evaluate(() => typeof Buffer)).toBe('undefined');
  expect(complaints).toEqual([]);
});

test('proofs with every supported key type verify, and damaged ones fare as on Node', async () => {
  const [leaf, message] = [Buffer.from('entry'), sha256('data')];
  const { proof, policy, submitter } = sigsumProof(message);
  const calls = [
    ['verifyProof', tlogProof('entry', ...keys), { $keys: vkeys }, { leaf }],
    ['verifySigsumProof', proof, { $policy: policy }, { submitter, message }],
    ['inspect', `log ${log.vkey}\nwitness wé ${vkeys[1]}\nquorum wé\n`],
  ];
  await expectAccepted(calls);
  expect(verdicts(await agreed(calls.flatMap((call) => damaged(call, 60))))).toEqual(
    expect.arrayContaining(['malformed', 'bad-signature', 'inconsistent']),
  );
});

test('keys convert, saved files are read, and subtrees are built as on Node', async () => {
  const range = { start: 8n, end: 13n };
  const forms = vkeys.flatMap((vkey) => ['vkey', 'hex', 'pem'].map((to) => library.convertKey(vkey, to)));
  const saved = Buffer.from(`\ufefflog ${log.vkey}\r\nquorum none\r\n`, 'utf16le');
  await expectAccepted([
    ...[...forms, library.convertKey(log.vkey, 'openssh')].flatMap((key) => [
      ['inspect', key],
      ['convertKey', key, 'pem'],
      ['convertKey', key, 'vkey', { name: 'n', type: 'cosignature' }],
    ]),
    ['convertKey', log.vkey, 'openssh'],
    ['inspect', saved],
    ['inspect', Buffer.from(saved).swap16()],
    ['isSubtree', range],
    ['coveringSubtrees', { start: 5n, end: 13n }],
    ['subtreeHash', range, { $nodeAt: true }],
    ['subtreeProof', range, 14n, { $nodeAt: true }],
    ['subtreeInclusionProof', 9n, range, { $nodeAt: true }],
  ]);
  const refused = ['', 'abcd', '\ud800', 'a+b+c', 'x'.repeat(2 ** 21)].map((input) => ['inspect', input]);
  expect(verdicts(await agreed(refused))).not.toContain('accepted');
});

test('an ECDSA or RSA key is refused as unsupported, wherever it comes in', async () => {
  const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 });
  const head = treeHead({ origin: 'ct.example' });
  for (const key of [ecdsaKey(head.origin), rfc6962Key(head.origin), rfc6962Key(head.origin, rsa)]) {
    const note = signedNote(head, key.line(head, 1000n));
    const pem = library.convertKey(key.vkey, 'pem');
    await expectUnsupported([
      ['verifyCheckpoint', note, { $keys: [key.vkey] }],
      ['verifyCheckpoint', note, { $policy: `log ${key.vkey}\nquorum none\n` }],
      ['convertKey', key.vkey, 'vkey'],
      ['convertKey', pem, 'hex'],
      ['inspect', pem],
    ]);
  }
  const { vkey, line } = rfc6962Key(head.origin);
  const note = signedNote(head, line(head, 1000n));
  await expectUnsupported([
    ['checkpointToSth', note, vkey],
    ['sthToCheckpoint', library.checkpointToSth(note, vkey), vkey],
  ]);
});

test('both platforms accept the same Ed25519 signatures', async () => {
  const cases = Array.from({ length: 24 }, (_, size) =>
    treeHead({ origin: 'o', size: BigInt(size + 1) }),
  ).flatMap((head) => edgeSignatures(Buffer.from(head.text)).map((edge) => ({ head, ...edge })));
  const outcomes = await agreed(
    cases.map(({ head, publicKey, signature }) => {
      const key = Buffer.from([1, ...publicKey]);
      const id = sha256('o\n', key).subarray(0, 4);
      const vkey = `o+${id.toString('hex')}+${key.toString('base64')}`;
      return ['verifyCheckpoint', signedNote(head, signatureLine('o', id, signature)), { $keys: [vkey] }];
    }),
  );
  const accepted = cases.filter((_, index) => outcomes[index].value);
  expect([...new Set(accepted.map(({ kind }) => kind))].sort()).toEqual([
    'A mixed order, R mixed order, S reduced',
    'A mixed order, R ordinary, S reduced',
    'A ordinary, R ordinary, S reduced',
  ]);
  // This signature passes a check with the cofactor, so the cases can tell the two equations apart.
  const { head, publicKey, signature } = cases.find(
    ({ kind }) => kind === 'A ordinary, R mixed order, S reduced',
  );
  expect(await verifyAsync(signature, Buffer.from(head.text), publicKey, { zip215: false })).toBe(true);
});

describeVectors("other implementations' vectors", () => {
  const needsNode = (vkey) => [2, 5].includes(Buffer.from(vkey.replace(/^.*?\+.{8}\+/, ''), 'base64')[0]);

  async function expectVerified(calls) {
    await expectAccepted(calls);
    await agreed(calls.flatMap((call) => damaged(call)));
  }

  test('checkpoints', async () => {
    const call = ({ file, keys }) => {
      const origin = `${readVector(file)}`.split('\n')[0];
      return ['verifyCheckpoint', readVector(file), { $keys: keys }, { origin }];
    };
    const all = vectors('checkpoint');
    await expectVerified(all.filter(({ keys }) => !keys.some(needsNode)).map(call));
    await expectUnsupported(all.filter(({ keys }) => keys.some(needsNode)).map(call));
  });

  test('proofs and a subtree signature', async () => {
    await expectVerified([
      ...vectors('tlog-proof').map(({ file, keys, leaf }) => {
        return ['verifyProof', readVector(file), { $keys: keys }, { leaf: readVector(leaf) }];
      }),
      ...vectors('sigsum-proof').map(({ file, keys, policy, data_utf8, message_hex }) => {
        const submitter = keys.find((key) => key.startsWith('submitter')).split(':')[1];
        const message = message_hex ? Buffer.from(message_hex, 'hex') : sha256(data_utf8);
        return [
          'verifySigsumProof',
          readVector(file),
          { $policy: readVector(policy) },
          { submitter, message },
        ];
      }),
      ...vectors('subtree-signature').map(({ file, keys, subtree: { origin, hash_hex } }) => {
        const subtree = { start: 8n, end: 16n, hash: Buffer.from(hash_hex, 'hex') };
        return ['verifySubtreeSignature', readVector(file), { vkey: keys[0], origin, subtree }];
      }),
    ]);
  });

  test('every file is described or refused as on Node', async () => {
    const files = JSON.parse(readVector('index.json')).map(({ file }) => ['inspect', readVector(file)]);
    expect(verdicts(await agreed(files))).toContain('accepted');
  });

  test.each(MERKLE_KINDS)('%s', async (kind) => {
    const outcomes = await agreed(merkleCases(kind).map(({ call }) => call));
    expect(new Set(outcomes.map(({ value }) => value))).toEqual(new Set([true, false]));
  });
});
