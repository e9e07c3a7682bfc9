// A token of Kryoptic, the software module that has both Ed25519 and ML-DSA.

import { execFileSync } from 'node:child_process';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { kryopticModule } from '../../scripts/kryoptic-module.js';
import { tempDir } from '../support/temp.js';

/** Like `tempToken`. The module's settings are in this process's environment until the test ends. */
export function kryopticToken() {
  const dir = tempDir();
  const [module, label, pin] = [kryopticModule(), 'witness', 'pin-73915'];
  const [pinFile, database] = [join(dir, 'pin'), join(dir, 'tokens/token.sql')];
  const env = { KRYOPTIC_CONF: join(dir, 'kryoptic.toml') };
  mkdirSync(join(dir, 'tokens'));
  writeFileSync(env.KRYOPTIC_CONF, `[[slots]]\nslot = 1\ndbtype = "sqlite"\ndbargs = "${database}"\n`);
  writeFileSync(pinFile, `${pin}\n`, { mode: 0o600 });
  vi.stubEnv('KRYOPTIC_CONF', env.KRYOPTIC_CONF);
  onTestFinished(() => vi.unstubAllEnvs());

  const officer = ['--module', module, '--slot', '1', '--so-pin', 'so-pin-48206'];
  const tool = (...args) => execFileSync('pkcs11-tool', [...officer, ...args], { stdio: 'pipe' });
  tool('--init-token', '--label', label);
  tool('--login', '--login-type', 'so', '--init-pin', '--pin', pin);

  const uri = (object = 'cosigner') =>
    `pkcs11:token=${label};object=${encodeURIComponent(object)}?module-path=${encodeURI(module)}&pin-source=file:${pinFile}`;
  return { dir, env, module, label, pin, pinFile, database, uri };
}
