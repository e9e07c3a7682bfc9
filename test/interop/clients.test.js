// Their clients with our `serve`, and our clients with their witnesses and tiles.

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { collect, collectSubtree, Policy } from '../../src/index.ts';
import { memoryLog } from '../../src/testing.ts';
import { verifyAll } from '../cli/helpers.js';
import { cosigner, tempWitness } from '../support/command.js';
import { tempDir } from '../support/temp.js';
import {
  accepts,
  attempt,
  entries,
  flipped,
  go,
  hexKey,
  lineOf,
  policyOf,
  saved,
  subtreeWitness,
  textOf,
} from './golibs.js';
import { peer, sigsumLog } from './helpers.js';
import { startLitewitness, startOmniwitness, startSigsumWitness } from '../../harness/peers.js';

const logOf = (size) => sigsumLog('log').append(...entries(0, size));

async function served(log) {
  const witness = await tempWitness({ logs: [log] });
  return { ...witness, ...(await witness.serve()) };
}

describe('Tessera', () => {
  const key = { name: 'log.example/tessera', seed: 'tessera' };
  const log = memoryLog(key.name, key.seed);

  test.each([
    ['Ed25519', 0],
    ['ML-DSA', 1],
  ])('publishes with our %s cosignature, also after a 409', async (_, which) => {
    const [dir, { url, vkeys }] = [tempDir(), await served(log)];
    const policy = policyOf(undefined, [{ vkey: vkeys[which], url }]);
    const grow = (from, to, more) =>
      go('tessera.append', { ...key, dir, leaves: entries(from, to), ...more });
    const first = grow(0, 5, { policy });
    expect(first.statuses).not.toContain(409);
    grow(5, 300);
    const second = grow(300, 600, { policy });
    expect(second.statuses.slice(0, 2)).toEqual([409, 200]);
    expect([first, second].map(({ note }) => note.split('\n')[1])).toEqual(['5', '600']);
    for (const { note } of [first, second]) verifyAll(note, [log.vkey, vkeys[which]]);
  });

  test('writes three levels of tiles that feed cosign and prove', async () => {
    const [dir, { run, vkeys }] = [tempDir(), await tempWitness({ logs: [log] })];
    const policy = policyOf(log.vkey, [{ vkey: vkeys[0] }]);
    let [size, note] = [0];
    for (const next of [1, 256, 700, 66_000]) {
      go('tessera.append', { ...key, dir, leaves: entries(size, next) });
      const { code, stdout, stderr } = await run(['cosign', '--tiles', dir]);
      expect([code, stdout.split('\n')[1]], stderr).toEqual([0, `${next}`]);
      [size, note] = [next, stdout];
    }
    const prove = (index) => cosigner(['prove', '--tiles', dir, '--index', `${index}`, '-'], { input: note });
    for (const index of [0, 511, 65_535, 65_999]) {
      const { stdout: file } = await prove(index);
      for (const lib of ['torchwood', 'formats']) {
        go(`${lib}.verifyProof`, { policy, file, leaf: `entry ${index}` });
        expect(accepts(`${lib}.verifyProof`, { policy, file, leaf: 'another' })).toBe(false);
      }
    }
    const tile = join(dir, 'tile/0/001');
    writeFileSync(tile, flipped(readFileSync(tile)));
    expect(await prove(511)).toMatchObject({ code: 1, stdout: '' });
  });
});

test('sigsum-go gets our cosignature, also after a 409, and both verify the Sigsum proofs that carry it', async () => {
  const log = sigsumLog('log');
  const { url, vkeys } = await served(log);
  const policy = policyOf(hexKey(log.vkey), [{ vkey: hexKey(vkeys[0]), url }]);
  const prove = (leaves, index) => ({ seed: 'log', policy, leaves, index });
  for (const [size, index, statuses] of [
    [1, 0, [200]],
    [21, 13, [409, 200]],
  ]) {
    const { file, submitter, ...seen } = go('sigsum.prove', prove(entries(0, size), index));
    expect(seen).toEqual({ statuses });
    async function verdicts(text, leaf = `entry ${index}`) {
      const args = ['verify', '--policy', saved(policy), '--submitter', submitter, '--data', saved(leaf)];
      const { code } = await cosigner(args, { input: text });
      return [code, accepts('sigsum.verifyProof', { policy, file: text, leaf })];
    }
    expect(await verdicts(file)).toEqual([0, true]);
    expect(await verdicts(file, 'another')).toEqual([1, false]);
    for (const field of ['leaf', 'signature', 'cosignature', ...(size > 1 ? ['node_hash'] : [])]) {
      const digit = new RegExp(`(?<=^${field}=.*).(?=.{9}$)`, 'm');
      const changed = file.replace(digit, (old) => (old === '0' ? '1' : '0'));
      expect(await verdicts(changed), field).toEqual([1, false]);
    }
  }
  expect(attempt('sigsum.prove', prove(entries(1, 30), 0)).error).toMatch('422');
});

describe('transparency-dev/witness', () => {
  test('gets our cosignatures, also after a 409, and understands our refusal of a fork', async () => {
    const { url, vkeys } = await served(logOf(0));
    const update = (leaves) => ({
      url,
      leaves,
      note: logOf(0)
        .append(...leaves)
        .checkpoint(),
    });
    for (const [size, statuses] of [
      [5, [200]],
      [21, [409, 200]],
    ]) {
      const { lines, ...seen } = go('witness.update', update(entries(0, size)));
      expect(seen).toEqual({ statuses });
      for (const vkey of vkeys) go('formats.verify', { vkey, note: logOf(size).checkpoint() + lines });
    }
    expect(attempt('witness.update', update(entries(1, 30))).error).toMatch(/proof/);
  });

  const log = logOf(21);
  const claim = { subtree: { start: 8n, end: 13n, hash: log.hash(8n, 13n) }, proof: log.proof(8n, 13n) };

  test('gets a subtree signature from a fresh init and serve, and verifies it', async () => {
    const { url, vkeys, add } = await served(log);
    const note = `${textOf(log.checkpoint())}\n${lineOf((await add(log.request())).body, vkeys[1])}`;
    const range = { ...claim.subtree, proof: claim.proof };
    const bare = Buffer.from(go('witness.signSubtree', { url, note, ...range }), 'base64');
    const args = { vkey: vkeys[1], origin: log.origin, size: log.size, root: log.hash(), ...range };
    go('formats.verifySubtree', { ...args, bare });
    expect(accepts('formats.verifySubtree', { ...args, bare: flipped(bare) })).toBe(false);
  });

  test('signs a subtree for collectSubtree', async () => {
    const { url, vkeys } = await subtreeWitness(log);
    const policy = Policy.parse(
      policyOf(
        log.vkey,
        vkeys.map((vkey) => ({ vkey, url })),
      ),
    );
    const { note, quorum } = await collect(log.checkpoint(), policy);
    expect(quorum.met).toBe(true);
    const { signatures } = await collectSubtree(note, policy, claim);
    expect(signatures.map(({ witness }) => witness)).toEqual(['w1']);
    const tree = { origin: log.origin, size: log.size, root: log.hash() };
    const [{ line, bare }] = signatures;
    const args = { vkey: vkeys[1], ...tree, ...claim.subtree, proof: claim.proof, line, bare };
    for (const lib of ['torchwood', 'formats']) go(`${lib}.verifySubtree`, args);
  });
});

test('collect gets cosignatures from litewitness, omniwitness and sigsum-witness, but not on a fork', async () => {
  const logs = [logOf(0)];
  const witnesses = [];
  for (const start of [startLitewitness, startOmniwitness, startSigsumWitness])
    witnesses.push(await peer(start, { logs }));
  const policy = saved(policyOf(logs[0].vkey, witnesses));
  function gather(log) {
    const tiles = tempDir();
    log.writeTiles(tiles);
    return cosigner(['collect', '--policy', policy, '--tiles', tiles, '--timeout', '60s']);
  }
  // Each run starts from size 0, so all but the first meet a 409.
  for (const size of [5, 300, 300]) {
    const { code, stdout: note, stderr } = await gather(logOf(size));
    expect([code, textOf(note)], stderr).toEqual([0, textOf(logOf(size).checkpoint())]);
    for (const { vkey } of witnesses) go('torchwood.verify', { vkey, note });
  }
  const { code, stdout, stderr } = await gather(logOf(299).append('x', 'y'));
  expect([code, stdout, stderr.match(/✗ w\d: .*422/g)?.length], stderr).toEqual([1, '', 3]);
});
