import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { cosignatureKey, ed25519Key, mlDsaKey, sha256 } from '../support/logs.js';
import { ROOT } from '../support/manual.js';
import { sigsumProof, tlogProof } from '../support/proofs.js';

// The only modules of Node's that may load have no files, sockets or processes. Node's globals reach those too,
// but not without starting something asynchronous.
const gate = `export async function resolve(specifier, context, next) {
  const found = await next(specifier, context);
  if (/^node:(buffer|crypto)$|\\/dist\\/(src|signers)\\/.*\\.js$|\\/node_modules\\/@noble\\/.*\\.js$/.test(found.url)) return found;
  throw new Error('loads ' + found.url);
}`;

const keys = [ed25519Key('log.example'), cosignatureKey('a'), mlDsaKey('b')];
const given = {
  keys: keys.map(({ vkey }) => vkey),
  proof: tlogProof('entry', ...keys),
  sigsum: sigsumProof(sha256('')),
};

function run(specifier) {
  const program = `
    import { createHook } from 'node:async_hooks';
    import { createHash } from 'node:crypto';
    import { register } from 'node:module';
    register(${JSON.stringify(`data:text/javascript,${encodeURIComponent(gate)}`)});
    const library = await import('${specifier}');
    const { keys, proof, sigsum } = ${JSON.stringify(given)};
    const started = new Set();
    const hook = createHook({ init: (_, type) => started.add(type) }).enable();
    const policy = library.Policy.ofKeys(keys);
    const message = createHash('sha256').digest();
    const results = [
      library.verifyProof(proof, policy, { leaf: Buffer.from('entry') }).size,
      library.verifyCheckpoint(proof.slice(proof.indexOf('\\n\\n') + 2), policy).size,
      library.verifySigsumProof(sigsum.proof, library.Policy.parse(sigsum.policy), { ...sigsum, message }).size,
      library.inspect(library.convertKey(keys[0], 'pem')).kind,
    ];
    hook.disable();
    started.delete('SIGNREQUEST'); // What node:crypto calls checking a signature.
    console.log(...results, [...started]);`;
  return spawnSync(process.execPath, ['--no-addons', '--input-type=module'], {
    cwd: ROOT,
    input: program,
    encoding: 'utf8',
    env: {},
  });
}

test('tlog-cosigner/verify loads no addon and does no I/O', () => {
  const { stdout, stderr } = run('tlog-cosigner/verify');
  expect(stdout, stderr).toBe('2n 2n 2n key []\n');
});

test('the whole library does not pass that gate', () => {
  expect(run('tlog-cosigner').stderr).toMatch(/Error: loads /);
});
