// The commands within a session. Each takes its data and the session's authentication key.

import { generateKeyPairSync, sign } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { ALGORITHM, mask, Refusal, TYPE, uint } from './wire.js';

/** The filters of a listing that take one byte, by tag. The module's searches for us use no others. */
const FILTERS = { 2: 'type', 5: 'algorithm' };
const DELETES = {
  [TYPE.opaque]: 'delete-opaque',
  [TYPE.authenticationKey]: 'delete-authentication-key',
  [TYPE.asymmetricKey]: 'delete-asymmetric-key',
};
const ORIGIN = { generated: 1, imported: 2 };

function need(capability, ...holders) {
  if (!capability || holders.some(({ capabilities }) => !(capabilities & mask([capability])))) {
    throw new Refusal('insufficientPermissions');
  }
}

/** The fields that start a command which makes an object. It gets only the session's domains and delegated capabilities. */
function newObject(data, { delegated, domains }) {
  const capabilities = data.readBigUInt64BE(44);
  if (capabilities & ~delegated) throw new Refusal('insufficientPermissions');
  return {
    id: data.readUInt16BE(),
    label: data.subarray(2, 42),
    domains: data.readUInt16BE(42) & domains,
    capabilities,
    algorithm: data[52],
  };
}

export function objectCommands(flash, audit, settings) {
  return {
    echo: (data) => data,
    putAuthenticationKey(data, login) {
      need('put-authentication-key', login);
      const delegated = data.readBigUInt64BE(53);
      if (delegated & ~login.delegated) throw new Refusal('insufficientPermissions');
      const key = { type: TYPE.authenticationKey, delegated, value: data.subarray(61) };
      return uint(flash.put({ ...newObject(data, login), ...key }), 2);
    },
    getLogEntries(_, login) {
      need('get-log-entries', login);
      return audit.read();
    },
    setLogIndex(data, login) {
      need('get-log-entries', login);
      audit.markRead(data.readUInt16BE());
      return Buffer.alloc(0);
    },
    putOpaque(data, login) {
      need('put-opaque', login);
      return uint(flash.put({ ...newObject(data, login), type: TYPE.opaque, value: data.subarray(53) }), 2);
    },
    getOpaque(data, login) {
      need('get-opaque', login);
      return flash.get(TYPE.opaque, data.readUInt16BE(), login.domains).value;
    },
    generateAsymmetricKey(data, login) {
      need('generate-asymmetric-key', login);
      const object = newObject(data, login);
      if (object.algorithm !== ALGORITHM.ed25519 || !settings.ed25519) throw new Refusal('invalidData');
      const { privateKey, publicKey } = generateKeyPairSync('ed25519');
      const value = publicKey.export({ format: 'der', type: 'spki' }).subarray(-32);
      return uint(flash.put({ ...object, type: TYPE.asymmetricKey, privateKey, value }), 2);
    },
    getPublicKey(data, login) {
      const { algorithm, value } = flash.get(TYPE.asymmetricKey, data.readUInt16BE(), login.domains);
      return Buffer.concat([uint(algorithm, 1), value]);
    },
    async signEddsa(data, login) {
      const key = flash.get(TYPE.asymmetricKey, data.readUInt16BE(), login.domains);
      need('sign-eddsa', login, key);
      await sleep(settings.signMs);
      return sign(null, data.subarray(2), key.privateKey);
    },
    listObjects(data, login) {
      let found = flash.objects.filter(({ domains }) => domains & login.domains);
      for (let at = 0; at < data.length; at += 2) {
        const field = FILTERS[data[at]];
        if (!field) throw new Error(`the simulator has no filter with the tag ${data[at]}`);
        found = found.filter((object) => object[field] === data[at + 1]);
      }
      return Buffer.concat(
        found.flatMap(({ id, type, sequence }) => [uint(id, 2), Buffer.of(type, sequence)]),
      );
    },
    getObjectInfo(data, login) {
      const object = flash.get(data[2], data.readUInt16BE(), login.domains);
      const origin = object.privateKey ? ORIGIN.generated : ORIGIN.imported;
      return Buffer.concat([
        uint(object.capabilities, 8),
        uint(object.id, 2),
        uint(object.value.length, 2),
        uint(object.domains, 2),
        Buffer.of(object.type, object.algorithm, object.sequence, origin),
        object.label,
        uint(object.delegated, 8),
      ]);
    },
    deleteObject(data, login) {
      need(DELETES[data[2]], login);
      flash.delete(flash.get(data[2], data.readUInt16BE(), login.domains));
      return Buffer.alloc(0);
    },
  };
}
