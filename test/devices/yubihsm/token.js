// Yubico's own PKCS#11 module, before a simulated device.

import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { yubihsmModule } from '../../../scripts/yubihsm-module.js';
import { tempDir } from '../../support/temp.js';
import { startConnector } from './connector.js';
import { Device, SERIAL } from './device.js';
import { TYPE } from './wire.js';

/**
 * Like `tempToken`. Its PIN is that of an authentication key with these `capabilities`, or with all of them.
 * The module's settings are in this process's environment until the test ends.
 */
export async function yubihsmToken({ capabilities, delegated, ...settingsOfDevice } = {}) {
  const dir = tempDir();
  const device = new Device(settingsOfDevice);
  const { module, libraries } = yubihsmModule();
  const [pinFile, settings] = [join(dir, 'pin'), join(dir, 'yubihsm_pkcs11.conf')];
  device.setAuthenticationKey(2, 'cosigner-password', capabilities, delegated);
  writeFileSync(pinFile, '0002cosigner-password\n', { mode: 0o600 });
  const connector = await startConnector(device);
  writeFileSync(settings, `connector = ${connector}\nnoproxy = 127.0.0.1\n`);
  vi.stubEnv('YUBIHSM_PKCS11_CONF', settings);
  vi.stubEnv('LD_LIBRARY_PATH', libraries);
  onTestFinished(() => vi.unstubAllEnvs());

  const uri = (object = 'cosigner') =>
    `pkcs11:serial=${SERIAL};object=${object}?module-path=${encodeURI(module)}&pin-source=file:${pinFile}`;
  /** The texts of the data objects. */
  const stored = () =>
    device.flash.objects.filter(({ type }) => type === TYPE.opaque).map(({ value }) => value.toString());
  /** The commands, by name, and the flash writes that `action` takes. */
  async function cost(action) {
    const [from, writes] = [device.commands.length, device.flash.writes];
    await action();
    const commands = {};
    for (const name of device.commands.slice(from)) commands[name] = (commands[name] ?? 0) + 1;
    return { commands, writes: device.flash.writes - writes };
  }
  return { dir, device, connector, module, pinFile, uri, stored, cost };
}
