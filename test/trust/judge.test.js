import { generateKeyPairSync, sign } from 'node:crypto';
import { describe, expect, test } from 'vitest';
import { Policy, verifyCheckpoint, verifyProof, verifySigsumProof } from '../../src/verify.ts';
import { refusal } from '../formats/refusal.js';
import {
  cosignatureKey,
  ed25519Key,
  mlDsaKey,
  rfc6962Key,
  sha256,
  signedNote,
  treeHead,
} from '../support/logs.js';
import { sigsumProof, tlogProof } from '../support/proofs.js';

const head = treeHead();
const log = ed25519Key(head.origin);
const pair = generateKeyPairSync('ed25519');
const witness = cosignatureKey('w.example', pair);
const ofKeys = (...keys) => Policy.ofKeys(keys.map(({ vkey }) => vkey));
const noteBy = (tree, ...keys) => signedNote(tree, ...keys.map((key) => key.line(tree)));
const verdict = (...args) => refusal(() => verifyCheckpoint(...args));

describe('which log is trusted', () => {
  const other = ed25519Key('log.example/b');
  const both = Policy.parse(`log ${log.vkey}\nlog ${other.vkey}\nquorum none\n`);

  test('a key vouches only for the origin of its name, also when the origin is stated', () => {
    expect(verdict(noteBy(head, log), both)).toBe('accepted');
    expect(verdict(noteBy(head, other), both)).toMatch(/^bad-signature/);
    expect(verdict(noteBy(head, other), both, { origin: head.origin })).toMatch(/^bad-signature/);
    expect(verdict(noteBy(head, log), both, { origin: other.name })).toMatch(/^unknown-log/);
  });

  test("a single log's key may have another name, if the origin is stated", () => {
    expect(verdict(noteBy(head, other), ofKeys(other))).toMatch(/^unknown-log.*state the origin/);
    expect(verdict(noteBy(head, other), ofKeys(other), { origin: head.origin })).toBe('accepted');
  });

  test('a policy without logs needs a key, and witnesses never stand in for the log', () => {
    const policy = Policy.parse(`witness w ${witness.vkey}\nquorum w\n`);
    expect(verdict(noteBy(head, log, witness), policy)).toMatch(/^config: the policy lists no log/);
    expect(verdict(noteBy(head, log, witness), policy.withLogs([log.vkey]))).toBe('accepted');
    expect(verdict(noteBy(head, witness), policy.withLogs([log.vkey]))).toMatch(/^bad-signature/);
  });

  test('an RFC 6962 key serves one origin', () => {
    const ec = generateKeyPairSync('ec', { namedCurve: 'P-256' });
    const [a, b] = ['a', 'b'].map((name) => rfc6962Key(name, ec));
    expect(refusal(() => ofKeys(a).withLogs([a.vkey]))).toBe('accepted');
    expect(refusal(() => ofKeys(a).withLogs([b.vkey]))).toMatch(/^config: .*both "a" and "b"/);
  });
});

describe('a policy of keys', () => {
  test("keys of the log's name are the log's, and all others must sign", () => {
    const [pq, second] = [mlDsaKey(head.origin), cosignatureKey('second')];
    const policy = ofKeys(log, pq, witness, second, witness);
    expect(verifyCheckpoint(noteBy(head, pq, witness, second), policy).quorum.nodes[0].count).toBe(2);
    expect(verdict(noteBy(head, log, pq, witness), policy)).toMatch(/^no-quorum/);
  });

  test("a witness's key of type 0x01 is not taken for another log's", () => {
    const refused = refusal(() => ofKeys(log, ed25519Key(witness.name, pair)));
    expect(refused).toMatch(/^config/);
    expect(refused).toContain(`Its 0x04 form is ${witness.vkey}`);
  });

  test('one public key is not two witnesses', () => {
    expect(refusal(() => ofKeys(log, witness, cosignatureKey('alias', pair)))).toMatch(/same public key/);
  });
});

describe('witnesses', () => {
  const policy = (quorum) =>
    Policy.parse(
      `log ${log.vkey}\nwitness a ${witness.publicKey.toString('hex')}\nwitness b ${cosignatureKey('b').vkey}\n` +
        `group both all a b\nquorum ${quorum}\n`,
    );

  test('a key in hex signs under any name, and counts once', () => {
    const alias = cosignatureKey('alias', pair);
    expect(verdict(noteBy(head, log, alias), policy('a'))).toBe('accepted');
    expect(verdict(noteBy(head, log, alias, witness), policy('both'))).toMatch(/has 1 of the 2/);
  });

  test("a known witness's bad line is fatal even if it is not needed, and a stranger's is ignored", () => {
    const bad = (key) => noteBy(head, log) + key.line(treeHead({ size: 6n }));
    expect(verdict(bad(witness), policy('none'))).toMatch(/^bad-signature/);
    expect(verdict(bad(cosignatureKey('stranger')), policy('none'))).toBe('accepted');
  });
});

describe('age', () => {
  const options = { maxAgeSeconds: 60, now: 10_000_999 };

  test.each([
    [9940n, true],
    [9939n, false],
    [10_300n, true],
    [10_301n, false],
    [2n ** 63n - 1n, false],
  ])('a signature of time %s counts at 10000: %s', (time, counts) => {
    const expected = counts ? /^accepted/ : /^no-quorum/;
    const note = noteBy(head, log) + witness.line(head, time);
    expect(verdict(note, ofKeys(log, witness))).toBe('accepted');
    expect(verdict(note, ofKeys(log, witness), options)).toMatch(expected);
    const stamping = cosignatureKey(head.origin);
    expect(verdict(signedNote(head, stamping.line(head, time)), ofKeys(stamping), options)).toMatch(expected);
  });

  test('a signature on the subtree [0, n) has no time: it cosigns the checkpoint, but shows no age', () => {
    const pq = mlDsaKey('pq');
    const note = noteBy(head, log) + pq.line(head, 0n);
    expect(verifyCheckpoint(note, ofKeys(log, pq)).quorum.nodes[1]).toMatchObject({
      met: true,
      timestamp: 0n,
    });
    expect(verdict(note, ofKeys(log, pq), { maxAgeSeconds: Infinity })).toMatch(/^no-quorum/);
  });

  test("without a quorum the log's time decides, and a witness's does not", () => {
    const ct = rfc6962Key(head.origin);
    expect(verdict(signedNote(head, ct.line(head, 9990n)), ofKeys(ct), options)).toBe('accepted');
    const policy = Policy.parse(`log ${log.vkey}\nwitness w ${witness.vkey}\nquorum none\n`);
    expect(verdict(noteBy(head, log) + witness.line(head, 9990n), policy, options)).toMatch(/has no time/);
  });
});

test("extension lines are authenticated only if a log's signature covers them", () => {
  const extended = treeHead({ extensions: ['more'] });
  const pq = mlDsaKey(head.origin);
  expect(verifyCheckpoint(noteBy(extended, log), ofKeys(log))).toMatchObject({
    extensions: ['more'],
    unauthenticated: { extensions: [] },
  });
  expect(verifyCheckpoint(noteBy(extended, pq, witness), ofKeys(pq, witness))).toMatchObject({
    extensions: [],
    unauthenticated: { extensions: ['more'] },
  });
});

describe('a .tlog-proof', () => {
  const leaf = Buffer.from('entry');
  const proof = tlogProof(leaf, log);
  const check = (text, options = { leaf }) => refusal(() => verifyProof(text, ofKeys(log), options));

  test('verifies by its leaf, its hash, or a leaf made from the extra data', () => {
    for (const options of [{ leaf }, { leafHash: sha256([0], leaf) }, { leaf: ({ extra }) => extra }]) {
      expect(verifyProof(proof, ofKeys(log), options)).toMatchObject({
        index: 1n,
        unauthenticated: { extra: leaf },
      });
    }
    expect(check(proof.replace(/extra.*\n/, ''))).toBe('accepted');
  });

  test('needs exactly one leaf, the right one, and a checkpoint that passes', () => {
    for (const options of [{}, { leaf, leafHash: sha256([0], leaf) }, { leafHash: leaf }])
      expect(check(proof, options)).toMatch(/^config/);
    expect(check(proof, { leaf: Buffer.alloc(0) })).toMatch(/^inconsistent/);
    expect(check(tlogProof(leaf, ed25519Key(log.name)))).toMatch(/^bad-signature/);
    expect(refusal(() => verifyProof(proof, ofKeys(log, witness), { leaf }))).toMatch(/^no-quorum/);
  });

  test.each([
    ['@v1', '@v2', /must start with/],
    ['index 1', 'index 01', /leading zeros/],
    ['index 1', 'index 0', /^inconsistent/],
    ['index 1', 'index 3', /^inconsistent/],
    ['index 1\n', '', /"index NUMBER"/],
    ['extra ', 'extra !', /base64/],
    [/\n/g, '\r\n', /CRLF/],
  ])('fails with %j changed to %j', (from, to, cause) => {
    expect(check(proof.replace(from, to))).toMatch(cause);
  });
});

describe.each([
  [1, 1],
  [1, 2],
  [2, 1],
  [2, 2],
])('a Sigsum proof of version %i in a tree of size %i', (version, size) => {
  const message = sha256('data');
  const { proof, policy, submitter } = sigsumProof(message, { version, size });
  const check = (text, options) =>
    refusal(() => verifySigsumProof(text, Policy.parse(policy), { submitter, message, ...options }));

  test('verifies', () => {
    expect(check(proof)).toBe('accepted');
  });

  test('fails for other data, another submitter, or without a fresh cosignature', () => {
    expect(check(proof, { message: sha256('other') })).toMatch(/not on this data/);
    expect(check(proof, { message: message.subarray(1) })).toMatch(/^config/);
    expect(check(proof, { submitter: witness.vkey })).toMatch(/another submitter/);
    expect(check(proof.replace(/cosignature=.*\n/, ''))).toMatch(/^no-quorum/);
    expect(check(proof, { maxAgeSeconds: 60 })).toMatch(/^no-quorum/);
  });

  test('fails if the log has taken a leaf that the submitter did not sign', () => {
    const forged = sigsumProof(message, {
      version,
      size,
      leafSignature: sign(null, message, pair.privateKey),
    });
    const options = { submitter: forged.submitter, message };
    expect(refusal(() => verifySigsumProof(forged.proof, Policy.parse(forged.policy), options))).toMatch(
      /not on this data/,
    );
  });

  test('fails in another form', () => {
    expect(check(proof.replace(/version=./, 'version=3'))).toMatch(/version 1 or 2/);
    expect(check(proof.replace(/version=./, `version=${3 - version}`))).toMatch(/line 3: "leaf" must have/);
    expect(check(proof.replace(/size=./, 'size=0'))).toMatch(/empty tree/);
    expect(check(`${proof}more=1\n`)).toMatch(/expected the end/);
  });
});
