import { createPublicKey, verify } from 'node:crypto';
import { expect, test } from 'vitest';
import { ORIGIN, tree } from '../engine/helpers.js';
import { cosigner, tempWitness } from '../support/command.js';
import { sha256 } from '../support/logs.js';
import { tempDir } from '../support/temp.js';

const [log, fork] = [tree(5), tree(5, 'fork')];

/** What a third party does, with none of our code: the lines of a note that the log's key has signed. */
function signedLines(note) {
  const [text, signatures] = note.split(/(?<=\n)\n/);
  const x = Buffer.from(log.vkey.slice(ORIGIN.length + 10), 'base64').toString('base64url', 1);
  const key = createPublicKey({ format: 'jwk', key: { kty: 'OKP', crv: 'Ed25519', x } });
  const line = signatures.split('\n').find((candidate) => candidate.startsWith(`— ${ORIGIN} `));
  expect(verify(null, Buffer.from(text), key, Buffer.from(line.split(' ')[2], 'base64').subarray(4))).toBe(
    true,
  );
  return text.trimEnd().split('\n');
}

// A witness that keeps only a size and a root cannot: https://github.com/FiloSottile/torchwood/issues/72
test("the operator can prove a fork to someone who has only the log's key", async () => {
  const witness = await tempWitness({ logs: [log] });
  const server = await witness.serve();
  const cosigned = log.checkpoint() + (await server.add(log.request())).body;
  for (const old of [5n, 0n]) expect((await server.add(fork.request(old))).status).toBe(old ? 422 : 409);
  // The evidence outlasts both the tree and the process.
  expect((await server.add(tree(8).request(5n))).status).toBe(200);
  await server.logged({ msg: 'signed', size: '8' });
  await server.stop('SIGKILL');
  expect(server.entries.filter(({ level }) => level === 'error')).toMatchObject([{ origin: ORIGIN }]);

  const { forks, unproven } = JSON.parse((await witness.run(['evidence', '--json'])).stdout);
  expect({ forks, unproven }).toMatchObject({
    forks: [{ origin: ORIGIN, logKeys: [log.vkey], stored: cosigned, offered: fork.checkpoint() }],
    unproven: [],
  });
  const sides = [forks[0].stored, forks[0].offered];
  expect(sides.map(signedLines)).toEqual(
    [log, fork].map((side) => [ORIGIN, '5', Buffer.from(side.hash()).toString('base64')]),
  );
  for (const input of sides)
    expect((await cosigner(['verify', '--key', log.vkey, '-'], { cwd: tempDir(), input })).code).toBe(0);

  const { stdout } = await witness.run(['evidence']);
  expect(stdout).toMatch(/^FORK: "log.example\/a" signed two roots for size 5\./);
  expect(stdout).toContain(`${log.vkey}\n--- cosigned\n${cosigned}--- refused\n${fork.checkpoint()}---\n`);
});

test('a junk proof on a good checkpoint is shown apart, and is not called a fork', async () => {
  const witness = await tempWitness({ logs: [log] });
  const shown = async (...args) => (await witness.run(['evidence', ...args])).stdout;
  const junk = sha256('junk').toString('base64');
  await witness.run(['cosign'], { input: log.request() });
  expect(await shown()).toBe('No fork has been proven.\n');
  expect((await witness.run(['cosign'], { input: `old 5\n${junk}\n\n${tree(8).checkpoint()}` })).code).toBe(
    1,
  );
  expect(await shown()).toMatch(/^No fork has been proven\.\n.*prove nothing.*\n.*, size 8\n$/);
  expect(JSON.parse(await shown('--json'))).toMatchObject({
    forks: [],
    unproven: [{ offered: tree(8).checkpoint(), proof: [junk] }],
  });
});
