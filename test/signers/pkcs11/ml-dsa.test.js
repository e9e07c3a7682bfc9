import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { toSpki } from '../../../signers/algorithms.ts';
import { memoryLog } from '../../../src/testing.ts';
import { verifyAll } from '../../cli/helpers.js';
import { cosigner, serve } from '../../support/command.js';
import { shimToken } from '../../support/shim.js';
import { signerContract } from '../../support/signer-contract.js';
import { tempToken } from '../../support/softhsm.js';
import { tempDir } from '../../support/temp.js';
import { eventually, expectSigns, failure, MESSAGE, open, pkcs11Tool, ulong } from './helpers.js';

const algorithm = 'ml-dsa-44';
const generate = (token, options) => open(token, { algorithm, generate: true, ...options });

signerContract('ML-DSA-44 through the shim', algorithm, () => generate(shimToken()));

test('a key is generated once, cannot be extracted, and is never asked for', async () => {
  const token = shimToken();
  const [first, second] = [await generate(token), await generate(token)];
  expect([first.generated, second.generated]).toEqual([true, false]);
  expect(second.publicKey).toEqual(first.publicKey);
  expect(await second.describe()).toMatchObject({ sensitive: true, neverExtractable: true });
  expect(token.calls('readPrivateKey')).toEqual([]);
});

test('the public key comes from CKA_PUBLIC_KEY_INFO too, or must be pinned, and rightly', async () => {
  const token = shimToken();
  const { publicKey } = await generate(token);
  const other = publicKey.map((byte) => byte ^ 1);
  await expect(generate(token, { publicKey: other })).rejects.toThrow(/is \w{64}…, not the pinned \w{64}…/);
  token.set({ hideValue: true, publicKeyInfo: toSpki(algorithm, publicKey) });
  expect((await generate(token)).publicKey).toEqual(publicKey);
  token.set({ hideValue: false, publicKeyInfo: false });
  pkcs11Tool(token, '--delete-object', '--type', 'pubkey', '--label', 'cosigner');
  await expect(generate(token)).rejects.toMatchObject(failure('config', /shows no public key/));
  await expect(generate(token, { publicKey: publicKey.subarray(0, 32) })).rejects.toThrow(/pinned key/);
  await expectSigns(await generate(token, { publicKey }));
});

test("a vendor's own key type and mechanism number", async () => {
  const token = shimToken({ mechanism: 0x8000001d, keyType: ulong(0x8000004a) });
  await expect(generate(token)).rejects.toMatchObject(failure('config', /0x1d .*"mechanism".*ML-DSA-44/));
  await expectSigns(await generate(token, { mechanism: 0x8000001d }));
});

test('another parameter set or algorithm is refused', async () => {
  const token = shimToken({ parameterSet: 2 });
  await expect(generate(token)).rejects.toMatchObject(failure('config', /not an ML-DSA-44 key.*set is 2/));
  await expect(open(token)).rejects.toThrow(/not an Ed25519 key \(its type is 0x4a/);
  const uri = token.uri('edwards');
  await open(token, { uri, generate: true });
  await expect(generate(token, { uri })).rejects.toThrow(/not an ML-DSA-44 key \(its type is 0x40/);
});

test('a token without ML-DSA says so', async () => {
  await expect(generate(tempToken())).rejects.toMatchObject(
    failure(
      'config',
      /did not generate an ML-DSA-44 key \(CKR_MECHANISM_INVALID.*offers no ML-DSA-44.*EdDSA/,
    ),
  );
});

test('a wrong signature is withheld, and a fresh child signs again', async () => {
  const token = shimToken();
  const signer = await generate(token);
  token.set({ wrongSignature: true });
  await expect(signer.sign(MESSAGE)).rejects.toMatchObject(failure('unavailable', /does not verify/));
  token.set({ wrongSignature: false });
  await eventually(() => expectSigns(signer));
});

test('the command makes both keys on one token, and cosigns with them', async () => {
  const token = shimToken();
  const log = memoryLog('log.example/a').append('a');
  const cwd = tempDir();
  const config = {
    name: 'witness.example/w1',
    keys: ['ed25519', algorithm].map((name) => ({
      backend: 'pkcs11',
      algorithm: name,
      uri: token.uri(name),
      timeoutSeconds: 30,
    })),
    state: 'state.db',
    listen: '127.0.0.1:0',
    logs: [{ origin: log.origin, keys: [log.vkey] }],
  };
  writeFileSync(join(cwd, 'config.json'), JSON.stringify(config));
  const made = await cosigner(['init'], { cwd });
  expect(made).toMatchObject({ code: 0, stderr: expect.stringContaining('Generated the ml-dsa-44 key') });
  const vkeys = made.stdout.trimEnd().split('\n');
  expect(vkeys).toHaveLength(2);
  const { body } = await (await serve({ cwd })).add(log.request());
  verifyAll(log.checkpoint() + body, vkeys);
});
