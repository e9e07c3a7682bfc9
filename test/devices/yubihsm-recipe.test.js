// The guide with docs/yubihsm.md as its third step, with Yubico's shell and module before a simulated device in its
// factory state.

import { readFileSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { yubihsmModule } from '../../scripts/yubihsm-module.js';
import { runGuide } from '../support/guide.js';
import { readPage } from '../support/manual.js';
import { startConnector } from './yubihsm/connector.js';
import { Device } from './yubihsm/device.js';
import { mask, TYPE } from './yubihsm/wire.js';

test('the recipe leads from the factory state to a cosignature by a key with the least capabilities', async () => {
  const device = new Device();
  const { module, shell, libraries } = yubihsmModule();
  const [recipe, audit] = readPage('docs/yubihsm.md')
    .replaceAll('http://127.0.0.1:12345', await startConnector(device))
    .replace(/\/usr\/lib\/\S+\.so/, module)
    .split('## The audit log');
  const page = readPage('docs/guide.md').replace(/^## 3\.[^]*(?=^## 4\.)/m, () => recipe) + audit;
  const PATH = dirname(shell) + delimiter + process.env.PATH;
  const { root, stdout, stderr } = await runGuide(page, { PATH, LD_LIBRARY_PATH: libraries });

  expect(stdout.match(/^— witness\.example\.com\/w1 /gm)).toHaveLength(2);
  expect(stdout).toMatch(/^ok +anchor .*the token "YubiHSM"/m);
  const objects = (wanted) => device.flash.objects.filter(({ type }) => type === wanted);
  const least = ['generate-asymmetric-key', 'sign-eddsa', 'get-opaque', 'put-opaque', 'delete-opaque'];
  expect(objects(TYPE.authenticationKey)).toMatchObject([
    { id: 2 },
    { id: 3, domains: 1, capabilities: mask(least), delegated: mask(['sign-eddsa']) },
  ]);
  expect(objects(TYPE.asymmetricKey)).toMatchObject([{ domains: 1, capabilities: mask(['sign-eddsa']) }]);
  expect(objects(TYPE.opaque)).toHaveLength(1);
  expect(device.audit.unread.length).toBeLessThan(10);
  for (const file of ['pin', 'admin-password'])
    expect(stdout + stderr).not.toContain(
      readFileSync(join(root, 'etc/cosigner', file), 'utf8').slice(4, -1),
    );
});
