import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { findModule } from '../../signers/pkcs11/module-path.ts';
import { tempDir } from './temp.js';

/**
 * An empty SoftHSM token that is removed when the current test ends. Pass `env` to a child command.
 * SOFTHSM2_CONF is also set in this process until then, so a signer opened here sees the newest token.
 */
export function tempToken() {
  const dir = tempDir();
  const [label, pin] = ['witness', 'pin-73915'];
  const module = findModule({ name: 'softhsm2' }, dir);
  const pinFile = join(dir, 'pin');
  const env = { SOFTHSM2_CONF: join(dir, 'softhsm2.conf') };
  mkdirSync(join(dir, 'tokens'));
  writeFileSync(env.SOFTHSM2_CONF, `directories.tokendir = ${join(dir, 'tokens')}\nlog.level = ERROR\n`);
  writeFileSync(pinFile, `${pin}\n`, { mode: 0o600 });

  const previous = process.env.SOFTHSM2_CONF;
  Object.assign(process.env, env);
  onTestFinished(() => {
    if (previous === undefined) delete process.env.SOFTHSM2_CONF;
    else process.env.SOFTHSM2_CONF = previous;
  });
  execFileSync('softhsm2-util', [
    '--init-token',
    '--free',
    '--label',
    label,
    '--pin',
    pin,
    '--so-pin',
    'so-pin',
  ]);

  const uri = (object = 'cosigner') =>
    `pkcs11:token=${label};object=${encodeURIComponent(object)}?module-path=${module}&pin-source=file:${pinFile}`;
  return { dir, env, module, label, pin, pinFile, uri };
}
