// The modules that life.test.js runs. To add one, add a row.

import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { moveFolder } from '../signers/pkcs11/helpers.js';
import { relay } from '../support/relay.js';
import { tempToken } from '../support/softhsm.js';
import { kryopticToken } from './kryoptic.js';
import { yubihsmToken } from './yubihsm/token.js';
import { Database } from '../support/sqlite.js';

/** In its outage, the network to the connector drops every packet. */
async function yubihsm() {
  const token = await yubihsmToken();
  const file = process.env.YUBIHSM_PKCS11_CONF;
  const settings = readFileSync(file, 'utf8');
  const [address, port] = /127\.0\.0\.1:(\d+)/.exec(settings);
  const router = await relay(Number(port));
  writeFileSync(file, settings.replace(address, `127.0.0.1:${router.address.port}`));
  function outage() {
    router.silent = true;
    router.forget();
    return () => (router.silent = false);
  }
  return { ...token, outage };
}

/** In its outage, another program has locked the token's database. */
function kryoptic() {
  const token = kryopticToken();
  function outage() {
    const database = new Database(token.database).exec('BEGIN EXCLUSIVE');
    return () => database.close();
  }
  return { ...token, outage };
}

/** In its outage, the token's folder is gone. */
function softhsm() {
  const token = tempToken();
  function outage() {
    moveFolder(token, true);
    return () => moveFolder(token, false);
  }
  return { ...token, outage };
}

function proxiedSofthsm() {
  const token = softhsm();
  // The proxy loads every module that the system has registered. OpenSC's must not find anyone's smart cards.
  const opensc = join(token.dir, 'opensc.conf');
  writeFileSync(opensc, 'app default { reader_driver pcsc { provider_library = /dev/null; } }\n');
  vi.stubEnv('OPENSC_CONF', opensc);
  onTestFinished(() => vi.unstubAllEnvs());
  const uri = (object) => token.uri(object).replace(/module-path=[^&]+/, 'module-name=p11-kit-proxy');
  return { ...token, module: 'p11-kit-proxy.so', uri };
}

/**
 * `token()` makes an empty token, whose `outage()` takes it away and returns a function that brings it back.
 * `algorithms` are those that the token has.
 */
export const MODULES = {
  "Yubico's module": { token: yubihsm, algorithms: ['ed25519'] },
  Kryoptic: { token: kryoptic, algorithms: ['ed25519', 'ml-dsa-44'] },
  SoftHSM: { token: softhsm, algorithms: ['ed25519'] },
  "SoftHSM behind p11-kit's proxy": { token: proxiedSofthsm, algorithms: ['ed25519'] },
};
