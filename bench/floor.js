// The bare cryptography of one request, in microseconds of CPU, and the time of one durable write. It runs as a process
// of its own, in the folder and the environment of an empty SoftHSM token, and prints JSON.

import { generateKeyPairSync, randomBytes, sign, verify } from 'node:crypto';
import { fsyncSync, openSync, writeSync } from 'node:fs';
import { ml_dsa44 } from '@noble/post-quantum/ml-dsa.js';
import pkcs11 from 'pkcs11js';
import { findModule } from '../dist/signers/pkcs11/module-path.js';
import { sha256 } from '../dist/src/sha256.js';
import { median } from './usage.js';

/** After as many calls again to warm up. */
function time(count, action) {
  for (let call = 0; call < count; call++) action();
  const start = process.cpuUsage();
  for (let call = 0; call < count; call++) action();
  const { user, system } = process.cpuUsage(start);
  return (user + system) / count;
}

function tokenSigner() {
  const api = new pkcs11.PKCS11();
  api.load(findModule({ name: 'softhsm2' }, '.'));
  api.C_Initialize();
  const session = api.C_OpenSession(
    api.C_GetSlotList(true)[0],
    pkcs11.CKF_SERIAL_SESSION | pkcs11.CKF_RW_SESSION,
  );
  api.C_Login(session, pkcs11.CKU_USER, process.env.COSIGNER_PIN);
  const set = (...types) => types.map((type) => ({ type, value: true }));
  const { privateKey } = api.C_GenerateKeyPair(
    session,
    { mechanism: 0x1055 },
    [...set(pkcs11.CKA_TOKEN), { type: pkcs11.CKA_EC_PARAMS, value: Buffer.from('06032b6570', 'hex') }],
    set(pkcs11.CKA_TOKEN, pkcs11.CKA_PRIVATE, pkcs11.CKA_SIGN, pkcs11.CKA_SENSITIVE),
  );
  const output = Buffer.alloc(64);
  return (bytes) => {
    api.C_SignInit(session, { mechanism: 0x1057 }, privateKey);
    return api.C_Sign(session, bytes, output);
  };
}

/** One page is overwritten and synced, which is the least that a commit can do. */
function fsyncTime() {
  const fd = openSync('page', 'w');
  const page = randomBytes(4096);
  const once = () => {
    const start = performance.now();
    writeSync(fd, page, 0, page.length, 0);
    fsyncSync(fd);
    return 1000 * (performance.now() - start);
  };
  return median(Array.from({ length: 500 }, once));
}

const message = randomBytes(170);
const node = randomBytes(65);
const { privateKey, publicKey } = generateKeyPairSync('ed25519');
const signature = sign(null, message, privateKey);
const { secretKey } = ml_dsa44.keygen();
const onToken = tokenSigner();

console.log(
  JSON.stringify({
    verify: time(3000, () => verify(null, message, publicKey, signature)),
    sign: time(3000, () => sign(null, message, privateKey)),
    hash: time(100_000, () => sha256(node)),
    token: time(1000, () => onToken(message)),
    mlDsa: time(600, () => ml_dsa44.sign(message, secretKey)),
    fsync: fsyncTime(),
  }),
);
