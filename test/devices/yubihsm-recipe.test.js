// The commands of docs/yubihsm.md, with Yubico's shell and module before a simulated device in its factory state.

import { mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { delimiter, dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { yubihsmModule } from '../../scripts/yubihsm-module.js';
import { readPage, ROOT, runMarkdown } from '../support/manual.js';
import { tempDir } from '../support/temp.js';
import { startConnector } from './yubihsm/connector.js';
import { Device } from './yubihsm/device.js';
import { mask, TYPE } from './yubihsm/wire.js';

const FOLDERS = ['/etc/', '/var/lib/cosigner', '/mnt/second/cosigner'];

/** What systemd would do with the files that the page has installed. The port is made a free one first. */
const SYSTEM = `\`\`\`sh
runuser() { shift 3; "$@"; }
npm() { echo "$TMPDIR/packages"; }
setting() { cat /etc/systemd/system/cosigner.service{,.d/*} | sed -n "s|^$1=||p" | sed -E "s#/(etc|var)/#$TMPDIR&#"; }
systemctl() {
  sed -i 's/:738[0]"/:7380"/' config.json
  env $(setting Environment) COSIGNER_PIN_FILE=$(setting LoadCredential | cut -d: -f2) $(setting ExecStart) &
}
\`\`\`
`;

test('the recipe leads from the factory state to a cosignature by a key with the least capabilities', async () => {
  const [root, device] = [tempDir(), new Device()];
  const { module, shell, libraries } = yubihsmModule();
  for (const folder of [...FOLDERS, 'packages']) mkdirSync(join(root, folder), { recursive: true });
  symlinkSync(ROOT, join(root, 'packages/tlog-cosigner'));
  const page = (SYSTEM + readPage('docs/yubihsm.md'))
    .replace(new RegExp(FOLDERS.join('|'), 'g'), (folder) => root + folder)
    .replaceAll('http://127.0.0.1:12345', await startConnector(device))
    .replace(/\/usr\/lib\/\S+\.so/, module);
  const PATH = dirname(shell) + delimiter + process.env.PATH;
  const env = { PATH, LD_LIBRARY_PATH: libraries, TMPDIR: root };
  const { stdout, stderr } = await runMarkdown(page, { ports: [7380], env });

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
