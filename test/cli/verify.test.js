import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { cosigner } from '../support/command.js';
import { cosignatureKey, ed25519Key, mlDsaKey, sha256, signedNote, treeHead } from '../support/logs.js';
import { sigsumProof, tlogProof } from '../support/proofs.js';
import { tempDir } from '../support/temp.js';

const head = treeHead();
const log = ed25519Key(head.origin);
const [a, b, c, d] = [...'abcd'].map((name) => cosignatureKey(name));
const policy =
  `# Café\nlog ${log.vkey}\n${[a, b, c, d].map(({ name, vkey }) => `witness ${name} ${vkey}\n`).join('')}` +
  'group inner any b c\ngroup top all a inner\nquorum top\n';
const noteBy = (...keys) => signedNote(head, ...[log, ...keys].map((key) => key.line(head)));

/** Runs `verify` among these files, with `input` on standard input. */
function verify(args, input, files = {}) {
  const cwd = tempDir();
  for (const [name, content] of Object.entries({ policy, ...files })) writeFileSync(join(cwd, name), content);
  return cosigner(['verify', ...args.split(' ')], { cwd, input });
}

test('prints who signed and when, and who is missing', async () => {
  expect(await verify('--policy policy note', '', { note: noteBy(a, c) })).toMatchObject({
    code: 0,
    stderr: '',
    stdout: `VALID: "log.example/a" at size 5
root ${head.root.toString('base64')}
signed by log.example/a+${log.keyId.toString('hex')}
✓ top: 2 of 2, needs 2
  ✓ a: signed 2023-11-14T22:13:20Z
  ✓ inner: 1 of 2, needs 1
    ✗ b: missing
    ✓ c: signed 2023-11-14T22:13:20Z
✗ d: missing (not in the quorum)
`,
  });
});

test('shows the group that falls short, as a tree and in JSON', async () => {
  const text = await verify('--policy policy', noteBy(a, d));
  expect(text.code).toBe(1);
  expect(text.stdout).toMatch(/^NOT VALID\n[^]*\n {2}✗ inner: 0 of 2, needs 1, falls short\n/);
  const json = await verify('--policy policy --json', noteBy(a, d));
  expect(json.code).toBe(1);
  const { quorum, ...verdict } = JSON.parse(json.stdout);
  expect(verdict).toMatchObject({ valid: false, code: 'no-quorum' });
  expect(quorum.nodes.filter(({ met }) => !met).map(({ name }) => name)).toEqual(['top', 'inner', 'b', 'c']);
  expect(quorum.others).toMatchObject([{ name: 'd', met: true, timestamp: '1700000000' }]);
});

test('--max-age counts only recent cosignatures', async () => {
  const note = noteBy() + a.line(head, BigInt(Math.floor(Date.now() / 1000) - 5400));
  const keys = `--key ${log.vkey} --key ${a.vkey}`;
  expect((await verify(`${keys} --max-age 2h`, note)).code).toBe(0);
  expect(await verify(`${keys} --max-age 1h`, note)).toMatchObject({
    code: 1,
    stdout: expect.stringContaining('but is too old'),
  });
});

test('--key adds a log to a policy, and --origin names its origin', async () => {
  const other = ed25519Key('other');
  const args = [signedNote(head, other.line(head)), { policy: 'quorum none\n' }];
  expect((await verify(`--policy policy --key ${other.vkey}`, ...args)).code).toBe(1);
  expect((await verify(`--policy policy --key ${other.vkey} --origin ${head.origin}`, ...args)).code).toBe(0);
});

test('a .tlog-proof verifies by its leaf or its hash, and its extra data is marked', async () => {
  const proof = tlogProof('entry', log, a, b);
  const { stdout } = await verify('--policy policy --leaf leaf', proof, { leaf: 'entry' });
  expect(stdout).toMatch(/^VALID: leaf 1 is in [^]*\nUNAUTHENTICATED extra data: ZW50cnk=\n/);
  for (const encoding of ['hex', 'base64']) {
    const json = await verify(
      `--policy policy --json --leaf-hash ${sha256([0], 'entry').toString(encoding)}`,
      proof,
    );
    expect(JSON.parse(json.stdout)).toMatchObject({
      valid: true,
      index: '1',
      size: '2',
      unauthenticated: { extra: 'ZW50cnk=' },
    });
  }
  expect(await verify('--policy policy --leaf leaf', proof, { leaf: 'entry\n' })).toMatchObject({
    code: 1,
    stdout: '',
  });
});

test('a Sigsum proof verifies by its data or its hash', async () => {
  const { proof, policy, submitter } = sigsumProof(sha256('data'));
  const files = { policy, data: 'data', key: `${submitter}\r\n` };
  const code = async (args) => (await verify(`--policy policy --submitter ${args}`, proof, files)).code;
  expect(await code('key --data data')).toBe(0);
  expect(await code(`${submitter} --raw-hash ${sha256('data').toString('hex')}`)).toBe(0);
  expect(await code('key --data policy')).toBe(1);
});

test('uncovered extension lines are marked, and cannot steer the terminal', async () => {
  const [pq, extended] = [mlDsaKey(head.origin), treeHead({ extensions: ['a\u009b2J\u202e'] })];
  const { stdout } = await verify(`--key ${pq.vkey}`, signedNote(extended, pq.line(extended)));
  expect(stdout).toContain('\nUNAUTHENTICATED extension: a\\u{9b}2J\\u{202e}\n');
});

test.each([
  ['a .tlog-proof without its leaf', '--policy policy', tlogProof('x', log, a, b), 2, 'without its leaf'],
  [
    'a Sigsum proof without its data',
    '--policy policy --submitter x',
    sigsumProof(head.root).proof,
    2,
    'without its leaf',
  ],
  ['a checkpoint with a leaf', '--policy policy --leaf policy', noteBy(a, b), 2, 'not a proof'],
  ['nobody to trust', '-', noteBy(a, b), 2, 'say whom to trust'],
  ['an age without a unit', '--policy policy --max-age 60', noteBy(a, b), 2, 'such as 90s'],
  ['a request', '--policy policy', `old 0\n\n${noteBy(a, b)}`, 1, 'its kind is add-checkpoint'],
  ['a checkpoint with CRLF', '--policy policy', noteBy(a, b).replaceAll('\n', '\r\n'), 1, 'CRLF'],
])('%s is refused', async (_, args, input, code, cause) => {
  expect(await verify(args, input)).toMatchObject({
    code,
    stdout: '',
    stderr: expect.stringContaining(cause),
  });
});

const crlf = policy.replaceAll('\n', '\r\n');
test.each([
  ['a byte-order mark', `\ufeff${policy}`, true],
  ['CRLF', crlf, true],
  ['CR', policy.replaceAll('\n', '\r'), true],
  ['UTF-16LE and CRLF', Buffer.from(`\ufeff${crlf}`, 'utf16le'), true],
  ['UTF-16BE', Buffer.from(policy, 'utf16le').swap16(), true],
  ['Latin-1 and no final newline', Buffer.from(policy.trimEnd(), 'latin1'), false],
])('a policy saved with %s works', async (_, saved, warns) => {
  const { code, stderr } = await verify('--policy policy', noteBy(a, b), { policy: saved });
  expect([code, stderr.startsWith('Warning')]).toEqual([0, warns]);
});

test('a stray CR does not bring the rest of a comment to life', async () => {
  const hidden = `#\rlog ${log.vkey}\r# harmless\nquorum none\n`;
  expect(await verify('--policy policy', noteBy(), { policy: hidden })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('line 1: the control character'),
  });
});

test('the deepest policy prints in lines of bounded length', async () => {
  const groups = Array.from({ length: 4096 }, (_, i) => `group g${i + 1} all g${i}\n`).join('');
  const deep = `log ${log.vkey}\nwitness g0 ${a.vkey}\n${groups}quorum g4096\n`;
  const { stdout } = await verify('--policy policy', noteBy(a), { policy: deep });
  expect(stdout.split('\n').at(-2)).toBe(`${' '.repeat(48)}(4096) ✓ g0: signed 2023-11-14T22:13:20Z`);
});
