import fc from 'fast-check';
import { expect, test } from 'vitest';
import { Policy, verifyCheckpoint } from '../../src/verify.ts';
import { cosignatureKey, ed25519Key, signedNote, treeHead } from '../support/logs.js';

const head = treeHead();
const log = ed25519Key(head.origin);
const keys = Array.from({ length: 81 }, (_, i) => cosignatureKey(`w${i}.example`));
const lines = keys.map((key) => ({ fresh: key.line(head, 1000n), stale: key.line(head, 1n) }));

const { member } = fc.letrec((tie) => ({
  member: fc.oneof(
    { maxDepth: 4, depthSize: 'large' },
    fc.record({ signs: fc.constantFrom([], ['fresh'], ['fresh', 'fresh'], ['stale']), hex: fc.boolean() }),
    fc.record({
      needs: fc.oneof(fc.constantFrom('any', 'all'), fc.nat(5)),
      members: fc.array(tie('member'), { minLength: 1, maxLength: 3 }),
    }),
  ),
}));

const threshold = ({ needs, members }) => (typeof needs === 'number' ? 1 + (needs % members.length) : needs);

function met(node) {
  if (!node.members) return node.signs.includes('fresh');
  if (node.needs === 'any') return node.members.some(met);
  if (node.needs === 'all') return node.members.every(met);
  return node.members.filter(met).length >= threshold(node);
}

const model = (node, depth = 0) => [
  [depth, met(node)],
  ...(node.members ?? []).flatMap((inner) => model(inner, depth + 1)),
];

function write(root) {
  let [policy, note, used, groups] = [`log ${log.vkey}\n`, signedNote(head, log.line(head)), 0, 0];
  function define(node) {
    if (node.members) {
      const members = node.members.map(define).join(' ');
      policy += `group g${++groups} ${threshold(node)} ${members}\n`;
      return `g${groups}`;
    }
    const i = used++;
    policy += `witness w${i} ${node.hex ? keys[i].publicKey.toString('hex') : keys[i].vkey}\n`;
    note += node.signs.map((age) => lines[i][age]).join('');
    return `w${i}`;
  }
  const top = define(root);
  return { policy: `${policy}quorum ${top}\n`, note };
}

test('the verdict and every node of a random policy agree with a naive model', () => {
  const verdicts = new Set();
  const agrees = (root) => {
    const { policy, note } = write(root);
    let valid = true;
    let quorum;
    try {
      ({ quorum } = verifyCheckpoint(note, Policy.parse(policy), { maxAgeSeconds: 10, now: 1_000_000 }));
    } catch (error) {
      if (error.code !== 'no-quorum') throw error;
      [valid, quorum] = [false, error.quorum];
    }
    verdicts.add(`${valid} ${quorum.nodes.some(({ depth }) => depth > 2)}`);
    expect(valid).toBe(met(root));
    expect(quorum.nodes.map((node) => [node.depth, node.met])).toEqual(model(root));
  };
  fc.assert(fc.property(member, agrees), { seed: 1, numRuns: 600 });
  expect(verdicts.size, 'both verdicts, on shallow and on deep policies').toBe(4);
});
