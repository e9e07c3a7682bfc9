// Shows that this Node and Node 24 find the same vkeys in the same key files, and that each verifies what
// the other signs. Takes the path of Node 24, and a folder to work in.

import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const [node24, dir] = process.argv.slice(2);
const nodes = [process.execPath, node24];
const run = (node, ...args) => execFileSync(node, args, { encoding: 'utf8', stdio: 'pipe' }).trim();
const built = (path) => import.meta.resolve(`#dist/${path}`);

/** The value of `expression` on this Node, with the key file open as `signer`. */
function evaluate(node, algorithm, expression) {
  const script = `
    import { isNative, verifierFor } from ${JSON.stringify(built('signers/algorithms.js'))};
    import { openFileSigner } from ${JSON.stringify(built('signers/file.js'))};
    const signer = await openFileSigner(...process.argv.slice(1));
    const verify = verifierFor(signer.algorithm, signer.publicKey);
    console.log(JSON.stringify(${expression}));`;
  return JSON.parse(run(node, '--input-type=module', '-e', script, join(dir, `${algorithm}.pem`), algorithm));
}

const cosigner = (node, ...args) =>
  run(node, fileURLToPath(built('src/cli/main.js')), ...args, '--config', join(dir, 'config.json'));

const vkeys = cosigner(process.execPath, 'init', '--name', 'witness.example.com/nodes');
assert.equal(vkeys.split('\n').length, 2);
for (const node of nodes) assert.equal(cosigner(node, 'vkey'), vkeys, `${node} finds other vkeys`);

for (const algorithm of ['ed25519', 'ml-dsa-44']) {
  for (const [signing, verifying] of [nodes, nodes.toReversed()]) {
    const signature = evaluate(signing, algorithm, "[...(await signer.sign(Buffer.from('signed')))]");
    const check = `['signed', 'other'].map((text) => verify(Buffer.from(text), Uint8Array.of(${signature})))`;
    assert.deepEqual(evaluate(verifying, algorithm, check), [true, false], `${algorithm} from ${signing}`);
  }
}

const native = nodes.map((node) => evaluate(node, 'ml-dsa-44', 'isNative(signer.algorithm)'));
assert(native[1], 'Node 24 fell back to noble');
const [here, there] = nodes.map((node, i) => `${run(node, '-v')} (${native[i] ? 'node:crypto' : 'noble'})`);
console.log(`${here} and ${there} give the same vkeys, and each verifies the other's signatures.`);
